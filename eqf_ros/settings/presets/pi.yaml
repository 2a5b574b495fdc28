# For a Raspberry Pi class computer. New features are sought as the count falls from 75.
format: 1
frontend:
  features: 75
  detector: fast
  grid: 4
msceqf:
  clones: 9
  landmarks: 12
  keyframe_rate: 6
  tracks_per_update: 20
