# @package _global_
# The baseline of one ordinary network. It is the first of `plain`'s, and is trained once for both.
defaults:
  - plain

split:
  k: 1
