# @package _global_
# The search with many classes: 80 known and 20 unseen.
defaults:
  - override /data: cifar100

data:
  name: cifar100_search
  _target_: experiments.search.cifar100_training_images
  validation_fraction: 0.05

ood:
  test: []

model:
  width: 16

selection:
  epsilon: 0.0
  max_ood_images: 500

detector:
  epsilon: 0.0
