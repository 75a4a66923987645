# Case 2: preferences between two baskets, 10 questions.
problem: ces
model:
  iterations: 4000
  encoder: {blocks: 2}
  actor: {kind: deterministic}
  entropy: 0.1  # with less, an actor this fast runs into a corner
  optimizer: {muon_lr: 0.007, actor_lr: 2.0e-3, critic_lr: 2.5e-3}
exploration: {scale: 0.2}
