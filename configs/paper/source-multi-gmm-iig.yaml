# The paper's vsOED-G-I on one to three sources.
extends: paper/source-gmm-iig
problem_args: {sources: [1, 2, 3]}
model:
  goal: {model: 0, parameters: 1, prediction: 0}
