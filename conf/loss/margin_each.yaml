# The paper's margin, asked of each left-out image and not of their mean.
name: margin_each
_target_: oodlo.method.losses.margin_each_loss
margin: 0.9 # As a share of the largest entropy.
beta: 0.5
