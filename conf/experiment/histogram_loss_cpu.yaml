# @package _global_
# `histogram_loss` at CPU size.
defaults:
  - /setting/cifar100_narrow

report:
  title: "Cross-entropy against the margin loss, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      loss: cross_entropy,margin_entropy
