# The paper's vsOED-N-T on CES.
extends: paper/ces-gmm-tig
model:
  posterior: {kind: flow, coupling: affine, transforms: 4, located: false, features: [256, 256, 256], hidden: [256, 256, 256]}
