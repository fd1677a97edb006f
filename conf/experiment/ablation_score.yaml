# @package _global_
# Table 2, ablation 6.
defaults:
  - /setting/cifar100_densenet

report:
  title: "Score"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector.temperature: 1,1000
      detector.score: softmax,entropy,softmax_entropy
