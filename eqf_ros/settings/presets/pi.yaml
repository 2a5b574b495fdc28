# For a Raspberry Pi class computer. New features are sought as the count falls from 90.
format: 1
frontend:
  features: 90
  detector: fast
  grid: 4
msceqf:
  clones: 9
  landmarks: 12
  tracks_per_update: 20
