# @package _global_
# The paper's own schedule and choice of epoch, with a network that a CPU can train for that long.
defaults:
  - override /model: small

model:
  width: [16, 16, 32, 96, 256] # As fast as width 16, which has too few weights to fit CIFAR-100.

ood:
  validation: isun
  test: [cifar10, tin_crop]

selection:
  max_ood_images: 200

scoring:
  max_images: 4000

trainer:
  max_epochs: 100
  check_val_every_n_epoch: 5

size:
  name: converged
  note: after 100 epochs
  sweeps:
    ablation_loss: {loss: "margin_entropy,uniform", detector: "paper,msp"}
    main_table: {data: cifar100, model: null, split: "single,plain", detector: "paper,msp,odin"}
    paper: {experiment: "ablation_loss,main_table"}

report:
  table_per: []
