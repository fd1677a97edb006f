name: svhn
_target_: oodlo.data.svhn
validation_fraction: 0.04
validation_seed: 0
crop_padding: 4
flip: false
