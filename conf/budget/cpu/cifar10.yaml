# @package _global_
ood:
  test: [cifar100, tin_crop, mnist, uniform, gaussian]
  groups:
    near: [cifar100]

selection:
  max_ood_images: 1000

trainer:
  max_epochs: 8
