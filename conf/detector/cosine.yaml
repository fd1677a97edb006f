# The largest whitened cosine to a training image.
_target_: oodlo.detectors.WhitenedCosine
stages: all # Or last, for the pooled features alone.
fit_images: 10000 # The most training images that it keeps.
to: images # Or classes, for the mean of each class's images.
