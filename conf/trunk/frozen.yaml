# @package _global_
# K small heads on a backbone's features, which are computed once.
defaults:
  - override /optimizer: adamw
  - override /schedule: linear
  - override /augmentation: none

trunk:
  frozen:
    hidden: 256 # With 0, a head is one linear layer.
    dropout: 0.2
    stages: all # Or last, for the pooled features alone.
    standardise: true # Bring the features to one scale, and whiten them by the within-class covariance.
    shrinkage: 0.4 # The least by which that covariance is shrunk. With 1 nothing is whitened.
    blocks: null # In place of the last three keys, whiten each stage on its own, with the keys of detector=blocks.

recipe:
  batch_size: 100
  learning_rate: 0.0003
  backbone_factor: null
  min_epoch_images: 4000

selection:
  epsilon: 0.0

trainer:
  max_epochs: 6
  check_val_every_n_epoch: ${trainer.max_epochs} # Keep the last epoch.
