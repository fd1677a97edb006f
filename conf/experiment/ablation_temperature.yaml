# @package _global_
# Table 2, ablation 4.
defaults:
  - /setting/cifar100_densenet

report:
  title: "Temperature"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector.temperature: 1,10,100,1000,5000
