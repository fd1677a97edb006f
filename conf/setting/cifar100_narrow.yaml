# @package _global_
# CIFAR-100 at a size at which two CPU cores train the ablations' 53 members.
defaults:
  - override /data: cifar100

model:
  width: 16

ood:
  test: [tin_crop, cifar10]

selection:
  max_ood_images: 500

scoring:
  max_images: 4000

trainer:
  max_epochs: 16
  check_val_every_n_epoch: 2
