# The paper's vsOED-N-I on two sources.
extends: paper/source-gmm-iig
model:
  posterior: {kind: flow, coupling: affine, transforms: 4, located: false, features: [256, 256, 256], hidden: [256, 256, 256]}
