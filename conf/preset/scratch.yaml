# @package _global_
# One plain network without outside weights. docs/from-scratch.md has its figures, and how it was chosen.
defaults:
  - override /loss: cross_entropy
  - override /split: single # No way of leaving classes out did better at the same cost.
  - override /optimizer: adamw
  - override /schedule: one_cycle
  - override /detector: guarded

recipe:
  learning_rate: 0.01
  weight_decay: 0.1
  feature_norm: 0.1

selection:
  delta: 0.0 # An epoch before the cycle's end is rarely worth its loss of accuracy.
  epsilon: 0.0

epoch_factor: 6 # The time of an ensemble goes into one network.
