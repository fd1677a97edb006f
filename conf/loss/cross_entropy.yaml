name: cross_entropy
_target_: oodlo.method.losses.cross_entropy_loss
uses_left_out: false
