cam0:
  camera_model: pinhole
  intrinsics: [460.0, 460.0, 376.0, 240.0]
  distortion_model: radtan
  distortion_coeffs: [-0.28, 0.07, 0.0, 0.0]
  resolution: [752, 480]
  timeshift_cam_imu: 0.0
  T_cam_imu:
  - [2.2204460492503136e-16, -1.0, -2.2204460492503126e-16, 0.019999999999999983]
  - [2.2204460492503126e-16, 2.2204460492503136e-16, -1.0, -0.030000000000000002]
  - [1.0, 2.2204460492503126e-16, 2.2204460492503136e-16, -0.08]
  - [0.0, 0.0, 0.0, 1.0]
imu0: {accelerometer_noise_density: 0.002, accelerometer_random_walk: 0.002, gyroscope_noise_density: 0.0002, gyroscope_random_walk: 2.0e-05}
