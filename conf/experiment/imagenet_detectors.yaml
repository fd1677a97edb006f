# @package _global_
# The network of OpenOOD's leaderboard, as it is published.
defaults:
  - override /data: openood_imagenet
  - override /model: torchvision

model:
  architecture: resnet50.IMAGENET1K_V1

checkpoint:
  path: default

scoring:
  precision: 32-true # As OpenOOD scores.

tuning:
  metric: auroc
  options:
    k: [5, 10, 50, 200] # A sample of the training images calls for a smaller k than all of them do.

report:
  title: "ImageNet, post-hoc detectors"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector: msp,energy,openood_knn,rmds,openood_react,openood_ash,nci,scale,adascale,blocks
