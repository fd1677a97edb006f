# @package _global_
# The same as data=cifar10 size=cpu, for a defaults list.
defaults:
  - /size/cpu
  - /budget/cpu/cifar10
  - override /data: cifar10
