# @package _global_
# Real CIFAR-10 at a size that two CPU cores manage.
defaults:
  - override /data: cifar10
  - override /model: small

ood:
  test: [tin_crop, cifar100, mnist, uniform, gaussian]

trainer:
  max_epochs: 10
