# Case 2: preferences between two baskets, 10 questions.
problem: ces
model:
  iterations: 4000
  encoder: {blocks: 2}
  actor: {kind: deterministic, fixed_offsets: 1.3}  # the middle of the range says little about rho
  entropy: 0.1  # with less, an actor this fast runs into a corner
  optimizer: {actor_lr: 2.0e-3, critic_lr: 2.5e-3}
