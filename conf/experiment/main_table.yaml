# @package _global_
# Tables 1 and 3, with the controls that they lack. ODIN is `single` with `odin`, and the paper's method is
# `random` with `paper`.
report:
  title: "Main comparison"
  table_per: [model]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: cifar10,cifar100
      model: densenet_bc,wrn_28_10
      split: single,plain,random
      detector: msp,odin,paper,hybrid
