# Each patch's cosine distance to the nearest training patches. It finds small defects, and gives maps of them.
_target_: oodlo.detectors.NearestPatch
stages: [-3, -2, -1] # Of the network's stages with positions. The first is 0, and the last -1.
k: 10 # The distance is to the k-th nearest, so that one other image of the same part counts for little. At most a tenth of the images.
bank_size: 10000 # The most training patches to keep.
top_share: 0.01 # The score is minus the mean of this share of the patches: the most unusual ones.
fit_images: 10000
most_top: null # The score takes at most this many patches, so that a speck counts as much in a larger image.
fit_patches: null # Fit on a random sample of about this many training patches, and cache no others.
rank: null # Keep only this many of the bank's main axes, which makes the search faster.
