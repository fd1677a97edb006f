# @package _global_
# Does leaving classes out help? The paper's method against plain networks. docs/results.md has the verdict.
defaults:
  - override /data: cifar10
  - override /model: fast

split:
  seed: ${seed}

ood:
  test: [isun_rest, tin_crop, cifar100]

selection:
  max_ood_images: 1000

trainer:
  check_val_every_n_epoch: 2

report:
  title: "Leave-out ensembles against plain networks"
  baseline: Five plain
  metrics: [fpr_at_95_tpr, auroc, accuracy]
  digits: 1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      preset: fast
      seed: 0,1,2
      +row: msp,odin,plain,paper,uniform
