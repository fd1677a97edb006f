# @package _global_
# Muon for the convolutions, and SGD for the other parameters. Only those have weight decay.
optimizer:
  _target_: oodlo.training.muon.Muon
  sgd_momentum: 0.85
  sgd_factor: 1.0 # SGD's rate, as a multiple of recipe.learning_rate. It falls in proportion for a batch under 500.

recipe:
  learning_rate: 0.12
  final_learning_rate: 0.0
  momentum: 0.6
