# @package _global_
# A row of experiment=leave_out.
defaults:
  - override /split: plain
  - override /detector: paper

name: Five plain
