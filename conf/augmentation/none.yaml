_target_: oodlo.data.augmentation.CropAndFlip
crop_padding: 0
flip: false
