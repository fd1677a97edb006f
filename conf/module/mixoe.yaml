# @package _global_
# MixOE (Zhang et al., 2023), for training on from a checkpoint. Choose it with +module=mixoe.
module:
  name: mixoe
  _target_: oodlo.training.recipes.MixOE
  weight: 1.0
  alpha: 0.1
  beta: 1.0

loss:
  uses_left_out: true # The step has its own loss, and needs the OOD images.

outliers:
  batch_size: ${recipe.batch_size}
