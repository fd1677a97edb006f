# @package _global_
# Our best recipe without outside weights, on OpenOOD's benchmarks.
defaults:
  - override /model: resnet18

report:
  title: "OpenOOD, preset=scratch"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      preset: scratch
      data: openood_cifar10,openood_cifar100
      split.seed: 0,1,2
