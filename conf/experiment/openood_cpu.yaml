# @package _global_
# `openood` at CPU size.
defaults:
  - override /data: openood_cifar10

report:
  title: "OpenOOD, at CPU size"

model:
  width: 16

scoring:
  max_images: 4000

trainer:
  max_epochs: 8
  check_val_every_n_epoch: 2

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      split: single,plain,random
      detector: msp,odin,paper,hybrid
