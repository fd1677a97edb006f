name: openood_cifar100
_target_: oodlo.data.openood
benchmark: cifar100
validation_fraction: 0.04
validation_seed: 0
crop_padding: 4
flip: true
