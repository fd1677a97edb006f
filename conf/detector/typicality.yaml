# How usual the early features are. It catches noise and blank images.
_target_: oodlo.detectors.Typicality
fit_images: 10000
