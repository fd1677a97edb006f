_target_: oodlo.data.augmentation.photo
least_area: 0.35
