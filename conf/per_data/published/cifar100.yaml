# @package _global_
ood:
  sets: # Not under `test`, so that the far sets can be chosen for both networks at once.
    cifar10:
      _target_: oodlo.data.datasets.cifar.cifar10_test
  groups:
    near: [cifar10]
