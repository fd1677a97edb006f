# @package _global_
# Also on ODIN's own network, for which Liang et al. published their figures.
hydra:
  sweeper:
    params:
      checkpoint.path: default,odin
