name: openood_cifar10
_target_: oodlo.data.openood
benchmark: cifar10
validation_fraction: 0.04
validation_seed: 0
crop_padding: 4
flip: true
