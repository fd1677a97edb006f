# @package _global_
# `ablation_temperature` at CPU size.
defaults:
  - /setting/cifar100_narrow

report:
  title: "Temperature, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector.temperature: 1,10,100,1000,5000
