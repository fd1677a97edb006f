# @package _global_
# A row of experiment=leave_out and of experiment=open_set.
defaults:
  - override /split: random
  - override /detector: paper

name: Leave-out
