# @package _global_
data:
  name: digits
  _target_: oodlo.data.digits
  unseen: [7, 8, 9] # Kept out of all training, as the OOD set unseen_digits.
  validation_fraction: 0.15
  validation_seed: 0
  crop_padding: 1
  flip: false # A mirrored digit is not that digit.

trainer:
  max_epochs: 40
