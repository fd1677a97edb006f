# @package _global_
open_set:
  classes: 10
  known:
    - [4, 7, 9, 1]
    - [6, 7, 1, 9]
    - [9, 6, 1, 7]
    - [6, 4, 9, 1]
    - [1, 0, 9, 8]
  unknown:
    - [30, 25, 1, 9, 8, 0, 46, 52, 49, 71]
    - [41, 9, 49, 40, 73, 60, 48, 30, 95, 71]
    - [8, 9, 49, 40, 73, 60, 48, 95, 30, 71]
    - [95, 60, 30, 73, 46, 49, 68, 99, 8, 71]
    - [33, 2, 3, 97, 46, 21, 64, 63, 88, 43]

ood:
  sets:
    unseen:
      _target_: oodlo.data.datasets.cifar.cifar100_test
      classes: ${oodlo.nth:${open_set.unknown},${open_set.split}}
