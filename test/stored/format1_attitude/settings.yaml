format: 1
filter: attitude
input: {accel_unit: m/s2, gyro_unit: rad/s, imu_topic: '', image_topic: '', mag_topic: '', gnss_topic: '', gnss2_topic: '',
  gnss_velocity_topic: '', truth_topic: ''}
imu: {gyroscope_noise_density: 0.0002, gyroscope_random_walk: 2.0e-05, accelerometer_noise_density: 0.002, accelerometer_random_walk: 0.002,
  gravity: 9.81}
camera:
  resolution: []
  intrinsics: []
  distortion_model: radtan
  distortion: [0.0, 0.0, 0.0, 0.0]
  T_imu_cam: []
  time_offset: 0.0
frontend: {features: 150, detector: gftt, grid: 5, spacing: 14.0, equalise: true, ransac_threshold: 1.0, mask: ''}
msceqf: {clones: 11, landmarks: 30, keyframe_rate: 10.0, tracks_per_update: 40, pixel_noise: 0.5, parametrisation: inverse-depth,
  projection: sphere, triangulation: refined, zero_velocity: true, curvature_correction: false, camera_rotation_sigma: 0.01,
  camera_position_sigma: 0.01, intrinsics_sigma: 0.0, time_offset_sigma: 0.02}
start:
  state: []
  tilt_sigma: 0.02
  velocity_sigma: 0.05
  gyro_bias_sigma: 0.01
  accel_bias_sigma: 0.1
gnss:
  delay: 0.0
  delay_sigma: 0.08
  datum: []
  lever_arms: []
  lever_arm_sigma: 0.1
  position_sigma: 2.0
  velocity_sigma: 0.3
magnetometer:
  enabled: true
  noise_density: 0.02
  rotation: [0.0, 0.0, 0.0]
  rotation_sigma: 0.05
  field: []
  field_sigma: 0.0
  year: 0.0
ins: {symmetry: sd, alpha: 0.5}
attitude: {symmetry: tg, calibrate: false}
log: {imu: 0, magnetometer: 0, gnss: 0, gnss2: -1}
output:
  odometry_rate: 50.0
  T_base_imu: []
  map_frame: map
  odom_frame: odom
  base_frame: base_link
  imu_frame: eqf_imu
  camera_frame: eqf_camera
  tf: true
  calibration_file: ~/.ros/eqf_calibration.yaml
