# Case 1a: two sources in the plane, 30 measurements.
problem: source
model:
  iterations: 1200
data:
  batches: 8
