# @package _global_
# The network of OpenOOD's leaderboard, as it is published.
defaults:
  - override /data: openood_imagenet
  - override /model: torchvision

model:
  architecture: resnet50.IMAGENET1K_V1

checkpoint:
  path: default

report:
  title: "ImageNet, post-hoc detectors"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector: msp,energy,knn,rmds,react,ash,blocks
