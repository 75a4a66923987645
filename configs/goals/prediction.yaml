# Goal: the prediction. Stack it on a case.
stacks_on: source
model:
  goal: {model: 0, parameters: 0, prediction: 1}
