# @package _global_
detector:
  percentile: 0.9 # The default of ash_s, from which it differs only in not pruning.
