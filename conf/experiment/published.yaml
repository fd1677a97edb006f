# @package _global_
# The published DenseNets of CIFAR-10 and CIFAR-100, with every post-hoc detector. Nothing is trained or tuned.
# per_data/published/ has the near sets. per_detector/ and per_row/ have the settings that are not a detector's defaults.
defaults:
  - override /model: densenet_bc

name: ${detector.name}

checkpoint:
  path: default

ood:
  validation: null
  test: [tin_crop, tin_resize, lsun_crop, lsun_resize, isun]
  groups:
    far: ${ood.test}

scoring:
  precision: 32-true

report:
  title: "Published DenseNet-BC"
  digits: 1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: cifar10,cifar100
      detector: >-
        msp,odin,energy,max_logit,gen,openmax,
        mahalanobis,rmds,rmds_plus,knn,nnguide,vim,she,fdbd,nci,
        react,dice,ash_s,scale,adascale
