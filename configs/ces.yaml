# Case 2: preferences between two baskets, 10 questions.
problem: ces
model:
  iterations: 2000
  encoder: {second_look: false}
  actor: {kind: deterministic}
  entropy: 0.035
  optimizer: {muon_lr: 0.005}
  critic: {discount: 0.9}
