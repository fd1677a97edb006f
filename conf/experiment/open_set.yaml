# @package _global_
# Open-set recognition, on the five splits of ARPL and Vaze et al. per_data/open_set/ lists their known classes.
defaults:
  - override /model: fast

open_set:
  split: 0

seed: ${open_set.split}

data:
  unseen: ${oodlo.others:${open_set.classes},${oodlo.nth:${open_set.known},${open_set.split}}}

ood:
  validation: null # No outside image chooses an epoch.
  test: []

report:
  title: "Open-set recognition"
  table: open_set
  metrics: [auroc, oscr, accuracy]
  average: [data.unseen]
  columns: [data]
  digits: 1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      preset: fast
      data: mnist,svhn,cifar10,cifar_plus10,cifar_plus50,tiny_imagenet
      open_set.split: 0,1,2,3,4
      +row: max_logit,paper
