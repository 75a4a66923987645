# What all the paper's runs share: GMM, terminal rewards. Stack it on any problem.
stacks_on: quickstart
model:
  iterations: 10001
  auxiliary: 0
  warm_start: 0
  entropy: 0
  bf16: false
  encoder: {kind: padded}
  posterior:
    kind: bounded-mixture
    components: 8
    features: [256, 256]
    hidden: [256, 256]
    classifier: [256, 256, 256]
    activation: relu
  actor: {kind: deterministic, hidden: [256, 256, 256], activation: relu}
  critic: {hidden: [256, 256, 256], activation: relu, discount: 1, trace: 0, huber: null, target_rate: 0.1}
  rewards: {kind: terminal, smoothing: 0, clip: null, nugget: 1.0e-27}
  optimizer:
    posterior_lr: 1.0e-3
    muon_lr: 0
    actor_lr: 1.0e-3
    critic_lr: 1.0e-3
    decay: 0.9999
    beta2: 0.999
    clip: null
    posterior_steps: 5
    critic_steps: 5
    chunk: 1000  # bounds the memory; the gradient is still the whole batch's
data:
  trajectories: 1000
  batch_size: 10000
  batches: 1
  buffer_size: 1000000
  prefill: 20000
eta: {start: 0, share: 0.9999}  # 10,000 of the 10,001 updates
exploration: {scale: 0.05, decay: 0.9999, vary: false}
