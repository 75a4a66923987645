# Case 1a: two sources in the plane, 30 measurements.
problem: source
model:
  iterations: 600
  posterior: {correlations: 1}
data:
  batch_size: 128
  batches: 8
