name: fashion_mnist
_target_: oodlo.data.fashion_mnist
validation_fraction: 0.04
validation_seed: 0
crop_padding: 2
flip: true
