# Case 4 on a surrogate of the finite-volume solver; makes its bank and fits it first.
stacks_on: plume
problem_args:
  solver: surrogate
