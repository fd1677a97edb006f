# @package _global_
# Table 4.
report:
  title: "Five partitions"
  table_per: [model]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: cifar10,cifar100
      model: densenet_bc,wrn_28_10
      split.seed: range(5)
