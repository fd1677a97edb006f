# Shifts of up to data.crop_padding, with reflection. With data.flip, an image is mirrored every second time.
_target_: oodlo.data.augmentation.ShiftAndFlip
