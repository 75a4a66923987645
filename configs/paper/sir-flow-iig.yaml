# vsOED-N-I on SIR: the flow of paper/sir-flow-tig, with the rewards of paper/sir-gmm-iig.
# The paper ran SIR with terminal rewards alone.
extends: paper/sir-gmm-iig
model:
  posterior: {kind: flow, coupling: affine, transforms: 4, located: false, features: [128, 128], hidden: [128, 128, 128]}
  optimizer: {posterior_lr: 1.0e-3}
