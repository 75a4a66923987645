# Goal: the model and its parameters. Stack it on a case.
stacks_on: source-multi
model:
  goal: {model: 1, parameters: 1, prediction: 0}
