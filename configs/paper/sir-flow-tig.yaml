# The paper's vsOED-N-T on SIR.
extends: paper/sir-gmm-tig
model:
  posterior: {kind: flow, coupling: affine, transforms: 4, located: false, features: [128, 128], hidden: [128, 128, 128]}
  optimizer: {posterior_lr: 1.0e-3}
