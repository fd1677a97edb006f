# @package _global_
# The recipe that comes with a backbone.
defaults:
  - override /optimizer: adamw
  - override /schedule: cosine
  - override /augmentation: photo

recipe:
  batch_size: 32
  backbone_factor: 0.1

ood:
  noise_images: 200

scoring:
  batch_size: 32
