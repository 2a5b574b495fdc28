# The rig of the EuRoC MAV dataset (Burri et al., IJRR 2016): its cameras and its IMU.
format: 1
input:
  imu_topic: /imu0
  image_topic: /cam0/image_raw
  image2_topic: /cam1/image_raw
imu:
  gyroscope_noise_density: 1.6968e-4
  gyroscope_random_walk: 1.9393e-5
  accelerometer_noise_density: 2.0e-3
  accelerometer_random_walk: 3.0e-3
camera:
  resolution: [752, 480]
  intrinsics: [458.654, 457.296, 367.215, 248.375]
  distortion_model: radtan
  distortion: [-0.28340811, 0.07395907, 0.00019359, 1.76187114e-5]
  T_imu_cam:
    - [0.0148655429818, -0.999880929698, 0.00414029679422, -0.0216401454975]
    - [0.999557249008, 0.0149672133247, 0.025715529948, -0.064676986768]
    - [-0.0257744366974, 0.00375618835797, 0.999660727178, 0.00981073058949]
    - [0, 0, 0, 1]
camera2:
  resolution: [752, 480]
  intrinsics: [457.587, 456.134, 379.999, 255.238]
  distortion_model: radtan
  distortion: [-0.28368365, 0.07451284, -0.00010473, -0.00003555907]
  T_cam_cam2:
    - [0.999997256478, -0.002317135723, -0.000343393121, 0.1100741378]
    - [0.002312067192, 0.999898048507, -0.014090668453, -0.000156612054]
    - [0.000376008102, 0.014089835847, 0.999900662638, 0.000889382785]
    - [0, 0, 0, 1]
