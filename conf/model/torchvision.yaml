# @package _global_
defaults:
  - /setting/fine_tuning

model:
  _target_: oodlo.networks.Torchvision
  architecture: ??? # Such as resnet50, or with its weights' name, resnet50.IMAGENET1K_V1.
  weights: default # Or a file, or null for random weights.
  size: null # What images are scaled to. With null, data.image_size if that is set, and else the weights' own.
  patches: null # With a number, and no `size`, images keep their usual proportions and get about this many patches.
  tiles: null # Cut each image into at most this many overlapping tiles, each with that many patches.
  crop_fraction: null # The share of an image's shorter side to keep. With null, the weights' own.
  squash: null # Whether to scale each side on its own, so that nothing is cut away. With null, as the weights expect.
