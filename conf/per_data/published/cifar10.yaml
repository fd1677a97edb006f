# @package _global_
ood:
  sets: # Not under `test`, so that the far sets can be chosen for both networks at once.
    cifar100:
      _target_: oodlo.data.datasets.cifar.cifar100_test
  groups:
    near: [cifar100]
