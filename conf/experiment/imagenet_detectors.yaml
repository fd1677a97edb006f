# @package _global_
# The network of OpenOOD's leaderboard, as it is published.
defaults:
  - override /data: openood_imagenet
  - override /model: torchvision

model:
  architecture: resnet50.IMAGENET1K_V1

checkpoint:
  path: default

tuning:
  metric: auroc
  options:
    k: [5, 10, 50, 200] # A sample of the training images calls for a smaller k than all of them do.
    percentile: [0.65, 0.75, 0.85, 0.9, 0.95, 0.99]

report:
  title: "ImageNet, post-hoc detectors"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      detector: msp,energy,openood_knn,rmds,openood_react,openood_ash,blocks
