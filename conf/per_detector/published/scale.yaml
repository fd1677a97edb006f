# @package _global_
detector:
  percentile: 0.9 # The same as ash_s, from which it differs only in not pruning.
