# @package _global_
# `ablation_epsilon` at CPU size.
defaults:
  - /setting/cifar100_narrow

report:
  title: "Size of the perturbation, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector.epsilon: 0,0.000313,0.000625,0.00125,0.002,0.003
