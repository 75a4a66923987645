# The paper's vsOED-N-T on two sources.
extends: paper/source-gmm-tig
model:
  posterior: {kind: flow, coupling: affine, transforms: 4, located: false, features: [256, 256, 256], hidden: [256, 256, 256]}
  optimizer: {actor_lr: 1.0e-3}
