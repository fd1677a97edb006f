# @package _global_
# CIFAR-10 at a size at which two CPU cores train every method three times.
defaults:
  - override /data: cifar10

model:
  width: 16

ood:
  test: [cifar100, tin_crop, mnist, uniform, gaussian]
  groups:
    near: [cifar100]

selection:
  max_ood_images: 1000

scoring:
  max_images: 4000

trainer:
  max_epochs: 8
  check_val_every_n_epoch: 2
