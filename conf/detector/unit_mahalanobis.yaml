# The distance to the nearest class, for features of unit length.
_target_: oodlo.detectors.UnitMahalanobis
stages: all # Or last, for the pooled features alone.
fit_images: 10000 # The most training images that it keeps.
