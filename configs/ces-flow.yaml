# Case 2 with a flow posterior.
extends: ces
model:
  posterior: {kind: flow, coupling: affine, transforms: 1}
