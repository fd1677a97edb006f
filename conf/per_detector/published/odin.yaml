# @package _global_
detector: # What Liang et al. chose for their DenseNet of CIFAR-10.
  epsilon: 0.0014
  temperature: 1000.0
