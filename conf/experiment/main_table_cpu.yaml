# @package _global_
# `main_table` at CPU size, three times over.
defaults:
  - /setting/cifar10_narrow

report:
  title: "Main comparison, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split: single,plain,random
      detector: msp,odin,paper,hybrid
      split.seed: 0,1,2
