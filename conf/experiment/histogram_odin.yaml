# @package _global_
# Figure 2, with each score on both kinds of network.
defaults:
  - /setting/cifar100_densenet

report:
  title: "ODIN against the ensemble"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split: single,random
      detector: odin,paper
