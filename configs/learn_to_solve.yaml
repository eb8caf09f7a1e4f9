# Learn only the step's parameters, within their ranges, for a fixed lasso.
model:
  task: solve
  weight: 0.1
  step_args: {beta: 0.5}
data:
  snr: 30
  density_margin: 0
trainer:
  max_steps: 600
