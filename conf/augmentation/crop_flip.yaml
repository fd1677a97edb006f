# As data.crop_padding and data.flip say.
_target_: oodlo.data.augmentation.CropAndFlip
