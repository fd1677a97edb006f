name: mnist
_target_: oodlo.data.mnist
validation_fraction: 0.04
validation_seed: 0
crop_padding: 2
flip: false
