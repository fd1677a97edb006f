# @package _global_
data:
  name: openood_imagenet
  _target_: oodlo.data.openood
  benchmark: imagenet
  validation_fraction: 0.04 # Not used: OpenOOD's own validation list is held out.
  validation_seed: 0
  crop_padding: 0
  flip: true

scoring:
  max_fit_images: 20000 # With null, detectors fit on all training images, as OpenOOD's do.
