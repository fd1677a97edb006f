# @package _global_
# `ablation_splits` at CPU size.
defaults:
  - /setting/cifar100_narrow

report:
  title: "Number of splits, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split.k: 3,5,10,20
