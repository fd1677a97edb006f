# @package _global_
# The task on which the preset and the hybrid detector's constants were chosen. It has no test image.
defaults:
  - override /data: cifar10

data:
  name: cifar10_search
  _target_: experiments.search.cifar10_training_images
  unseen: [deer, ship] # One animal and one vehicle.
  validation_fraction: 0.05

ood:
  test: []

model:
  width: 16

split:
  k: 4

selection:
  epsilon: 0.0
  max_ood_images: 500

detector:
  epsilon: 0.0

scoring:
  max_images: 4000

trainer:
  max_epochs: 8
  check_val_every_n_epoch: 2
