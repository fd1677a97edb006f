# @package _global_
# The baseline: K ordinary networks, which leave no class out.
defaults:
  - override /loss: cross_entropy

split:
  method: plain
  k: 5
  seed: 0 # There is no partition, so another seed means another K networks.
