name: margin_entropy
_target_: oodlo.method.losses.margin_entropy_loss
margin: 0.4
beta: 0.2 # The paper gives no value.
