# Goal: the parameters. Stack it on a case.
stacks_on: source-multi
model:
  goal: {model: 0, parameters: 1, prediction: 0}
