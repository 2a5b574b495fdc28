# The camera's pose on the IMU is known only to 30 degrees and 0.1 m.
format: 1
msceqf:
  camera_rotation_sigma: 0.52
  camera_position_sigma: 0.1
