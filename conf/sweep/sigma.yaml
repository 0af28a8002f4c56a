# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      lambda1: 0.5,1
      model.sigma: 0.1,0.2,0.3,0.4
      seed: range(5)
