# @package _global_
# `histogram_odin` at CPU size.
defaults:
  - /setting/cifar10_narrow

report:
  title: "ODIN against the ensemble, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split: single,random
      detector: odin,paper
