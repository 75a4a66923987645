# Case 3 with a flow posterior.
extends: sir
model:
  posterior: {kind: flow}
