# @package _global_
# The same as data=cifar100 size=cpu, for a defaults list.
defaults:
  - /size/cpu
  - /budget/cpu/cifar100
  - override /data: cifar100
