# @package _global_
# OpenOOD's ImageNet table: its ResNet-50 with the usual detectors, and leave-out heads on that network.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: imagenet_detectors,imagenet_heads
