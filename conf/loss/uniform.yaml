# Acts on each left-out image, where the paper's loss acts on their mean.
name: uniform
_target_: oodlo.method.losses.uniform_loss
beta: 0.5
