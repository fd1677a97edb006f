# @package _global_
detector:
  percentile: 0.95 # What Djurisic et al. chose for this network. For CIFAR-100's they chose the default.
