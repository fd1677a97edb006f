# @package _global_
# From scratch in a few epochs, after Keller Jordan's airbench. docs/from-scratch.md has its figures.
defaults:
  - override /model: fast
  - override /optimizer: muon
  - override /augmentation: shift_flip

data:
  crop_padding: 2

recipe:
  batch_size: 500
  weight_decay: 0.008
  min_epoch_images: 4000
  min_epoch_steps: 64

trainer:
  max_epochs: 8
