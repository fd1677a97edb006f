# @package _global_
# `ablation_split_type` at CPU size.
defaults:
  - /setting/cifar100_narrow

report:
  title: "Type of split, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split: random,groups
