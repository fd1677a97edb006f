# The paper's SFX.
name: extra_class
_target_: oodlo.method.losses.extra_class_loss
extra_outputs: 1
