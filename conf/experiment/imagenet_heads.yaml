# @package _global_
# Leave-out heads under the paper's loss, and plain ones, on the frozen network of imagenet_detectors.
defaults:
  - override /data: openood_imagenet
  - override /model: torchvision
  - override /trunk: frozen
  - override /detector: block_sum

model:
  architecture: resnet50.IMAGENET1K_V1

trunk:
  frozen:
    hidden: 1024
    blocks: {}

recipe:
  batch_size: 1000
  learning_rate: 0.003

forecast:
  enabled: false

report:
  title: "ImageNet, heads on a frozen backbone"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split: random,plain
      split.seed: 0,1,2
