# Under paths.runs/tensorboard. Any other logger of Lightning works in the same way.
_target_: pytorch_lightning.loggers.TensorBoardLogger
default_hp_metric: false
