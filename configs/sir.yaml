# Case 3: a stochastic epidemic, counted 10 times; makes a 2.2 GB bank.
problem: sir
model:
  iterations: 1800
  encoder: {second_look: false}
