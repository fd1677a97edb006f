# @package _global_
# A row of experiment=leave_out.
defaults:
  - override /split: single
  - override /detector: odin

name: One plain, ODIN
