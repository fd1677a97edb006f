# @package _global_
# For photos of good parts, to find small defects. docs/defects.md has its figures, and how it was chosen.
defaults:
  - override /model: transformers
  - override /trunk: frozen
  - override /split: single
  - override /loss: cross_entropy
  - override /detector: patches

files:
  defects: true

model:
  crop_fraction: 1.0
  squash: true

trunk:
  frozen: # Where there are several classes of good parts, one linear layer names the class.
    hidden: 0
    stages: last

recipe:
  learning_rate: 0.003

forecast:
  enabled: false # It is about new classes, and not about defects.
