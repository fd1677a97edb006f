# @package _global_
# Table 2, ablation 5. `extra_class` is the paper's SFX.
defaults:
  - /setting/cifar100_densenet

report:
  title: "Loss"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      loss: extra_class,max_entropy_diff,margin_entropy
