# @package _global_
# A row of experiment=leave_out.
defaults:
  - override /split: single
  - override /detector: msp

name: One plain, MSP
