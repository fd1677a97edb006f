# @package _global_
# A row of experiment=leave_out. Unlike the paper's hinge, its term is active in every step.
defaults:
  - override /split: random
  - override /loss: uniform
  - override /detector: paper

name: Leave-out, uniform loss
