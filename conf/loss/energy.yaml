# The energy-bounded loss (Liu et al., 2020), for training on from a checkpoint. Score it with detector=energy.
name: energy
_target_: oodlo.method.losses.energy_loss
margin_in: -25.0 # Its authors take -23 for CIFAR-10 and -27 for CIFAR-100,
margin_out: -7.0 # and -5 for both.
beta: 0.1
