# The paper's vsOED-G-T on two sources.
extends: paper/recipe
problem: source
problem_args: {hints: false}
model:
  posterior:
    mean_range: {parameters: [-6, 6], prediction: [-6, 6]}
    scale_range: {parameters: [1.0e-5, 1], prediction: [1.0e-5, 2]}
  optimizer: {actor_lr: 5.0e-4}
exploration: {scale: 0.0625}  # 0.5 of a range of 8
