# Goal: the model and its prediction. Stack it on a case.
stacks_on: source-multi
model:
  goal: {model: 1, parameters: 0, prediction: 1}
