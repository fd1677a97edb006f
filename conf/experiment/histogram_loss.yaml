# @package _global_
# Figure 1.
defaults:
  - /setting/cifar100_densenet

report:
  title: "Cross-entropy against the margin loss"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      loss: cross_entropy,margin_entropy
