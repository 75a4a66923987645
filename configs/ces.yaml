# Case 2: preferences between two baskets, 10 questions.
problem: ces
model:
  iterations: 4000
