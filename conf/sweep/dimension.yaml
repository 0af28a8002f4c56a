# @package _global_
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: radial
      lambda1: 0.1,0.5
      model.dim: 2,5,10,50
      seed: range(3)
