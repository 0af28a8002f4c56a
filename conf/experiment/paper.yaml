# @package _global_
# The protocol of Cao, Dong and Yang: T = 20, dt = 0.01, N = 30, K = 400.
defaults:
  - override /network: mlp

paths: {count: 4096, steps: 2000, dt: 0.01, branches: 1, starts: uniform}
td:
  iterations: 30
  steps: 400
  batch: 4096
  least_squares: false
  tolerance: 0.05  # at a constant learning rate the value keeps moving by a few percent
  error: paper
  landing_rule: monte_carlo
  landing_points: 4096
optimizer: {lr: 1.0e-3, weight_decay: 1.0e-4, betas: [0.9, 0.999], schedule: constant}
