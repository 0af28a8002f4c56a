# Every key is described in docs/config.md.
defaults:
  - _self_
  - model: cash
  - solver: td
  - network: auto
  - optimizer: adamw
  - experiment: null
  - sweep: null  # last, so that a sweep can switch Hydra to multirun
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - override hydra/help: impulse_rl

model_file: null
model:  # a preset or a model file fills these in, and must give those marked ???
  name: custom
  dim: 1
  names: null  # of the coordinates
  drift: null
  sigma: null
  correlation: 0
  period: null  # the time between decisions; null for any moment
  move: null  # the change over a period, in place of drift and sigma
  charge: null  # opening or closing
  r: ???  # 0 for the long-run average
  f: ???
  l: ???
  horizon: null  # the time at which the problem ends
  terminal_cost: 0
  cycle: null  # the time after which it repeats
  params: {}
  x_range: auto
  directions: both
  allowed: null  # a condition that every jump must meet
  lead_time: 0
  lot: null
  max_jump: null
  lower_bound: null
  upper_bound: null
  at_lower: reflect  # or absorb
  at_upper: reflect
  lower_cost: 0
  upper_cost: 0

solver:
  nodes: null  # for the solvers that have a grid

# null: the paper's values for model=cash, auto for any other problem
lambda1: null
lambda2: null  # follows lambda1
landing_mean: null
landing_std: null

data:
  path: null
  column: null
  kind: null  # flows, demand, levels or paths
  dt: 1
  holdout: 0.3  # the later share of the rows, kept for the backtest
  calendar: null  # rows, days, business_days or weeks
  outflow_column: null
  sign_column: null
  outflow_mark: null
  group_column: null
  group: null
  groups: null  # each, sum or joint
  group_params: null
  in_stock: null  # a column or a file that says when the item could be sold
  forecast: none  # auto follows each series' level and season; or a file of your own forecasts
  season: auto  # its length in periods
  path_column: null
  date_column: null
  date_order: null
  decimal: null
  encoding: null
  sheet: null

paths:  # the simulated experience of td and baseline
  count: auto
  steps: 1
  dt: auto
  branches: auto  # next states drawn from each state; 1 for ordinary paths
  starts: scaled  # at all scales of the problem, or uniform on model.x_range

td:
  iterations: auto  # outer iterations, N
  steps: auto  # gradient steps in each, K
  batch: 256
  least_squares: true  # solve for the last layer
  tolerance: 1.0e-6
  error: logistic  # or paper
  landing_rule: auto  # quadrature, importance or monte_carlo
  landing_points: auto
  accelerate: true  # false gives the paper's plain fixed-point iteration

evaluation:
  paths: auto
  band: null  # [lower_trigger, lower_target, upper_target, upper_trigger] of your own
  start: null  # price the policy from this state, not from the whole range

seed: 0
device: auto
threads: 1

hydra:
  job:
    name: train
    chdir: false
  output_subdir: null  # Hydra would write here before a run could refuse the directory
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}-sweep
