# @package _global_
# pytorch-ood's detectors and ours, on one plain network.
report:
  title: "Detectors on one plain network"
  table_per: [model]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: cifar10,cifar100
      model: densenet_bc,wrn_28_10
      split: single
      detector: msp,odin,energy,max_logit,mahalanobis,knn,openmax,hybrid
