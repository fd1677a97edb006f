# @package _global_
# A size that two CPU cores manage. budget/cpu/ has the epochs and the OOD sets for each data set.
defaults:
  - override /model: small

model:
  width: 16

scoring:
  max_images: 4000

trainer:
  check_val_every_n_epoch: 2

size:
  name: cpu
  note: at CPU size # For the report's headings.
  sweeps: # What changes in each experiment's sweep. A key that is null is not swept.
    main_table: {data: cifar10, model: null, split.seed: "0,1,2"}
    baselines: {data: cifar10, model: null, split.seed: "0,1,2"}
    partitions: {data: cifar100, model: null}
    ablation_splits: {data: cifar100}
    ablation_split_type: {data: cifar100}
    ablation_epsilon: {data: cifar100}
    ablation_temperature: {data: cifar100}
    ablation_loss: {data: cifar100}
    ablation_score: {data: cifar100}
    histogram_loss: {data: cifar100}
    histogram_odin: {data: cifar10}
    openood: {data: openood_cifar10, split.seed: null}
    paper: {}

report:
  table_per: []
