# crop_flip, and RandAugment (Cubuk et al., 2020).
_target_: oodlo.data.augmentation.Distortions
operations: 2
magnitude: 9 # From 0 to 30.
cutout: 0.0
