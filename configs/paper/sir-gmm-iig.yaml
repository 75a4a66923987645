# vsOED-G-I on SIR, with the discount and the eta that it has on two sources.
# The paper ran SIR with terminal rewards alone.
extends: paper/sir-gmm-tig
model:
  rewards: {kind: incremental}
  critic: {discount: 0.9}
eta: {start: 1}
