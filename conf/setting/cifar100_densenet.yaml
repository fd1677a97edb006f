# @package _global_
# Where the paper makes its ablations.
defaults:
  - override /data: cifar100
  - override /model: densenet_bc
