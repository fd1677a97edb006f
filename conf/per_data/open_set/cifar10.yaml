# @package _global_
# The first two splits have the same classes, as published.
open_set:
  classes: 10
  known:
    - [0, 6, 4, 9, 1, 7]
    - [7, 6, 4, 9, 0, 1]
    - [1, 5, 7, 3, 9, 4]
    - [8, 6, 1, 9, 0, 7]
    - [2, 4, 1, 7, 9, 6]
