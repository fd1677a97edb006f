# @package _global_
# Table 2, ablation 3.
defaults:
  - /setting/cifar100_densenet

report:
  title: "Size of the perturbation"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector.epsilon: 0,0.000313,0.000625,0.00125,0.002,0.003
