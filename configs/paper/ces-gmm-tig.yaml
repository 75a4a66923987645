# The paper's vsOED-G-T on CES.
extends: paper/recipe
problem: ces
problem_args: {hints: false}
model:
  posterior:
    mean_range: {rho: [-1, 2], shares: [-1, 2], log_u: [-17, 19]}
    scale_range: {parameters: [1.0e-5, 3]}
eta: {share: 0.49995}  # 5,000 updates
exploration: {scale: 0.05, decay: 0.9998}  # 5 of a range of 100
