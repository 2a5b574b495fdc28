cam0:
  camera_model: pinhole
  intrinsics: [460.0, 460.0, 376.0, 240.0]
  distortion_model: radtan
  distortion_coeffs: [-0.28, 0.07, 0.0, 0.0]
  resolution: [752, 480]
  timeshift_cam_imu: -0.001840309774305086
  T_cam_imu:
  - [-0.0014346142891279643, -0.9999989198565308, 0.0003196366892058251, 0.023693431151628724]
  - [-0.0007131590202754155, -0.0003186138277267897, -0.9999996949446738, -0.03153700722603927]
  - [0.9999987166422032, -0.0014348418032793329, -0.0007127011620114382, -0.07908168624921706]
  - [0.0, 0.0, 0.0, 1.0]
imu0: {accelerometer_noise_density: 0.002, accelerometer_random_walk: 0.002, gyroscope_noise_density: 0.0002, gyroscope_random_walk: 2.0e-05}
