# The paper's vsOED-G-I on two sources.
extends: paper/source-gmm-tig
model:
  rewards: {kind: incremental}
  critic: {discount: 0.9}
  optimizer: {actor_lr: 1.0e-3}
eta: {start: 1}
