# @package _global_
# A row of experiment=leave_out.
defaults:
  - override /split: random
  - override /detector: paper

name: Leave-out, active margin

recipe:
  ood_batch_size: 100 # As in YU1ut's port of the paper.

loss:
  margin: 2.0 # With eight classes the entropy gap is at most ln 8 = 2.08, so the hinge stays active.
