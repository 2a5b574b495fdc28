# The rig of the TUM-VI dataset (Schubert et al., 2018), at 512x512: its cameras and its IMU.
format: 1
input:
  imu_topic: /imu0
  image_topic: /cam0/image_raw
  image2_topic: /cam1/image_raw
imu:
  gyroscope_noise_density: 0.00016
  gyroscope_random_walk: 2.2e-05
  accelerometer_noise_density: 0.0028
  accelerometer_random_walk: 0.00086
camera:
  resolution: [512, 512]
  intrinsics: [190.978477151, 190.973307052, 254.931706059, 256.8974429]
  distortion_model: equidistant
  distortion: [0.00348238940225, 0.000715034845216, -0.00205323614187, 0.000202936735918]
  time_offset: 0
  T_imu_cam:
    - [-0.99952503787, 0.00750191850741, -0.0298901303164, 0.0455748356497]
    - [0.0296153438859, -0.0343973606139, -0.99896934537, -0.071161801838]
    - [-0.00852232821165, -0.99938007925, 0.0341588512739, -0.0446812541171]
    - [0, 0, 0, 1]
camera2:
  resolution: [512, 512]
  intrinsics: [190.442369694, 190.434438472, 252.599497168, 254.917230646]
  distortion_model: equidistant
  distortion: [0.00340031707904, 0.00176627815347, -0.00266312569782, 0.000329951742393]
  T_cam_cam2:
    - [0.999999445773, 0.000791687753, 0.00069403401, 0.101063427414]
    - [-0.000823363992, 0.998899461916, 0.046895490789, 0.001946204679]
    - [-0.000656143614, -0.046896036241, 0.998899560146, 0.001015350133]
    - [0, 0, 0, 1]
