# CIFAR-10, under the name that experiment=open_set tests against 10 classes of CIFAR-100.
name: cifar_plus10
_target_: oodlo.data.cifar10
validation_fraction: 0.04
validation_seed: 0
crop_padding: 4
flip: true
