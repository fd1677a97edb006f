# @package _global_
# Table 2, ablation 1.
defaults:
  - /setting/cifar100_densenet

report:
  title: "Number of splits"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split.k: 3,5,10,20
