# The MSCEqF as the dissertation runs it, without persistent landmarks.
format: 1
frontend:
  features: 200
  detector: gftt
  grid: 6
msceqf:
  clones: 11
  landmarks: 0
  parametrisation: euclidean
  projection: plane
