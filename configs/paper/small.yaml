# The paper's recipe with batches that one CPU core can take. Stack it on a paper/ config.
stacks_on: paper/source-gmm-tig
model:
  iterations: 1000
  bf16: null
  # A critic on such batches is slow to learn, and the paper's actor would run into a corner first.
  # So it has an entropy, a lower rate and wider exploration.
  entropy: 0.02
  optimizer:
    actor_lr: 1.0e-4
    decay: 0.999  # over the run, the rates fall as far as the paper's
data: {trajectories: 128, batch_size: 128, buffer_size: 25000, prefill: 500}
exploration: {scale: 0.25, decay: 0.998}
