# @package _global_
# For your own photos. docs/pretrained.md has its figures, and how it was chosen.
defaults:
  - override /model: efficientnet_lite0
  - override /trunk: frozen
  - override /loss: uniform
  - override /detector: sum

model:
  crop_fraction: 1.0
