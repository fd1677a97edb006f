# crop_flip, and Cutout (DeVries and Taylor, 2017).
_target_: oodlo.data.augmentation.Distortions
cutout: 0.5 # The side of the grey patch, as a share of the image's.
operations: 0
