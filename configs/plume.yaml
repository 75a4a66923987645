# Case 4: one to three plumes in an unknown wind, 10 charged moves.
problem: plume
model:
  iterations: 1200
  goal: {model: 0, parameters: 1, prediction: 0}
  encoder: {blocks: 3}
  actor: {learned_offsets: 0.7}
  posterior: {correlations: 1}
  optimizer: {muon_lr: 0.008, posterior_lr: 1.0e-3}
  entropy: 0.004
  auxiliary: 0.05
  warm_start: 0
data:
  batches: 8
