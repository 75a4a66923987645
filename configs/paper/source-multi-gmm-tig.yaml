# The paper's vsOED-G-T on one to three sources.
extends: paper/source-gmm-tig
problem_args: {sources: [1, 2, 3]}
model:
  goal: {model: 0, parameters: 1, prediction: 0}
  optimizer: {actor_lr: 2.0e-4}
