# @package _global_
optimizer:
  _target_: torch.optim.AdamW

recipe:
  learning_rate: 0.001
  final_learning_rate: 0.000001
  weight_decay: 0.01
