# @package _global_
# For images that a frozen backbone sees badly. docs/pretrained.md has its figures.
defaults:
  - override /model: timm_short
  - override /schedule: one_cycle
  - override /augmentation: warp
  - override /loss: uniform
  - override /detector: block_sum

model:
  crop_fraction: 1.0

data:
  flip: false # A mirrored sign or letter may belong to another class.

trunk:
  branch_depth: 0

recipe:
  learning_rate: 0.003
  backbone_factor: null
  weight_decay: 0.05
  feature_norm: 0.1
  min_epoch_images: 4000

selection:
  epsilon: 0.0

trainer:
  max_epochs: 4
  check_val_every_n_epoch: ${trainer.max_epochs} # Keep the last epoch.
