# @package _global_
# `ablation_score` at CPU size.
defaults:
  - /setting/cifar100_narrow

report:
  title: "Score, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector.temperature: 1,1000
      detector.score: softmax,entropy,softmax_entropy
