# @package _global_
# Table 2, ablation 2. `groups` is the paper's manual split.
defaults:
  - /setting/cifar100_densenet

report:
  title: "Type of split"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split: random,groups
