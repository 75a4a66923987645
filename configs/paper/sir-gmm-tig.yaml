# The paper's vsOED-G-T on SIR.
extends: paper/recipe
problem: sir
problem_args: {hints: false, test_size: 300000}
model:
  posterior:
    mean_range: {parameters: [-6, 4]}
    scale_range: {parameters: [1.0e-5, 0.5]}
  optimizer: {posterior_lr: 5.0e-4, actor_lr: 5.0e-4}
exploration: {scale: 0.0501}  # 5 of the percentages 0.1 to 99.9
