# @package _global_
# For your own photos. docs/pretrained.md has its figures, and how it was chosen.
defaults:
  - override /model: transformers
  - override /trunk: frozen
  - override /loss: uniform
  - override /detector: block_sum

model:
  small_size: 112
  crop_fraction: 1.0

trunk:
  frozen:
    hidden: 128
    blocks: {}

recipe:
  learning_rate: 0.003
