# @package _global_
# `partitions` at CPU size.
defaults:
  - /setting/cifar100_narrow

report:
  title: "Five partitions, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split.seed: range(5)
