# @package _global_
ood:
  test: [tin_crop, cifar10]

selection:
  max_ood_images: 500

trainer:
  max_epochs: 16
