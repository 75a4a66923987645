# Case 1b: one to three sources, 30 measurements.
extends: source
problem_args:
  sources: [1, 2, 3]
model:
  goal: {model: 0, parameters: 1, prediction: 0}
  auxiliary: 0.1
data:
  batch_size: 64
