# The paper's vsOED-G-T on the plume. Stack plume-surrogate on it for the paper's route to the field.
extends: paper/recipe
problem: plume
problem_args: {hints: false}
model:
  goal: {model: 0, parameters: 1, prediction: 0}
  posterior:
    mean_range: {parameters: [-1, 2], prediction: [-15, 3]}
    scale_range: {parameters: [1.0e-5, 1], prediction: [1.0e-5, 4]}
  optimizer: {actor_lr: 5.0e-4}
exploration: {scale: 0.05}
