# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      lambda1: 1,0.5,0.1,0.05
      seed: range(5)
