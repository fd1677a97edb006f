# @package _global_
# An Optuna search over the two constants of the paper's loss.
defaults:
  - override /hydra/sweeper: optuna

report:
  title: "Search over β and the margin"

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      loss.beta: tag(log, interval(0.05, 2))
      loss.margin: interval(0.1, 1.2)
