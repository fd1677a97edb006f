# @package _global_
# The baseline of one ordinary network. It is the first of `plain`'s, and is trained once for both.
defaults:
  - plain

split:
  method: single # Whatever split.k is, so that it can be swept beside ensembles.
  k: 1
