# The cosine to the k-th nearest training image.
_target_: oodlo.detectors.Neighbours
k: 1
stages: all # Or last, for the pooled features alone.
fit_images: 10000 # The most training images that it keeps.
