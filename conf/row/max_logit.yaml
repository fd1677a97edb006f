# @package _global_
# A row of experiment=open_set.
defaults:
  - override /split: single
  - override /detector: max_logit

name: One plain, largest logit
