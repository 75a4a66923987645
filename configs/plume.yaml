# Case 4: one to three plumes in an unknown wind, 10 charged moves.
problem: plume
model:
  iterations: 1200
  goal: {model: 0, parameters: 1, prediction: 0}
  encoder: {blocks: 2}
  posterior: {correlations: 1}
  entropy: 0.02
  auxiliary: 0.1
  warm_start: 0.1
data:
  batches: 8
