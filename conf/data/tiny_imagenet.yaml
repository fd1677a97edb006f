name: tiny_imagenet
_target_: oodlo.data.tiny_imagenet
validation_fraction: 0.04
validation_seed: 0
crop_padding: 8
flip: true
