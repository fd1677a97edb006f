# @package _global_
# A classifier from the classes' names alone. docs/zero-shot.md has its figures.
defaults:
  - override /model: zero_shot
  - override /split: single
  - override /detector: mcm

ood:
  noise_images: 200

scoring:
  batch_size: 32
