# Case 4: one to three plumes in an unknown wind, 10 charged moves.
problem: plume
model:
  iterations: 1500
  goal: {model: 0, parameters: 1, prediction: 0}
data:
  batches: 8
