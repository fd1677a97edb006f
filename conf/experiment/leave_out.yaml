# @package _global_
# Does leaving classes out help? The paper's method against plain networks, at a size that a CPU can train.
defaults:
  - override /data: cifar10
  - override /model: small

model:
  width: [16, 16, 32, 64, 128]

split:
  seed: ${seed}

ood:
  test: [isun_rest, tin_crop, cifar100]

selection:
  max_ood_images: 1000

scoring:
  max_images: 4000

trainer:
  max_epochs: 8
  check_val_every_n_epoch: 2

report:
  title: "Leave-out ensembles against plain networks"
  baseline: Five plain
  digits: 1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      +row: msp,odin,plain,paper,active_margin
