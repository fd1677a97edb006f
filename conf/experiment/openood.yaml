# @package _global_
# OpenOOD's near and far protocol, with its network and its three runs.
defaults:
  - override /model: resnet18

report:
  title: "OpenOOD"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: openood_cifar10,openood_cifar100
      split: single,plain,random
      detector: msp,odin,paper,hybrid
      split.seed: 0,1,2
