# @package _global_
# `baselines` at CPU size, three times over.
defaults:
  - /setting/cifar10_narrow

report:
  title: "Detectors on one plain network, at CPU size"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split: single
      detector: msp,odin,energy,max_logit,mahalanobis,knn,openmax,hybrid
      split.seed: 0,1,2
