# @package _global_
# From scratch. docs/from-scratch.md has its figures.
defaults:
  - override /loss: cross_entropy # The margin term did no good on near-OOD images.
  - override /detector: hybrid

trunk:
  branch_depth: 1

selection:
  epsilon: 0.0 # As in the detector.

epoch_factor: 3 # What the shared trunk saves goes into longer training.
