# The MSCEqF of chapter 7 and nothing else: 25 core states, a window of clones, and no extension.
format: 1
frontend:
  features: 200
  detector: gftt
  grid: 6
msceqf:
  clones: 11
  landmarks: 0
  keyframe_rate: 1000
  keyframe_flow: 0
  parametrisation: euclidean
  projection: plane
  pixel_noise: 1.0
  time_offset_sigma: 0
  distortion_sigma: 0
  readout_sigma: 0
  scale_sigma: 0
  learn_track_noise: false
  common_drift: false
  distant_tracks: false
  undelayed_landmarks: false
  scale_observability: false
  unknown_scale: false
  lens_hold: false
  underweighting: false
  covariance_matching: false
  recovery: false
  adaptive_imu_noise: false
  adaptive_gyro_noise: false
  ground_ranges: false
  track_batching: false
  reject_stuck_tracks: false
