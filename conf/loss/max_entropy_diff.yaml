name: max_entropy_diff
_target_: oodlo.method.losses.max_entropy_diff_loss
beta: 0.2
