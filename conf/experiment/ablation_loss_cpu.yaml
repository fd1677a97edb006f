# @package _global_
# `ablation_loss` at CPU size.
defaults:
  - /setting/cifar100_narrow

report:
  title: "Loss, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      loss: extra_class,max_entropy_diff,margin_entropy
