name: cifar100
_target_: oodlo.data.cifar100
validation_fraction: 0.04 # 2,000 of the 50,000 training images.
validation_seed: 0
crop_padding: 4
flip: true
