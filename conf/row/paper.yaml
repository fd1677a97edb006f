# @package _global_
# A row of experiment=leave_out.
defaults:
  - override /split: random
  - override /detector: paper

name: Leave-out
