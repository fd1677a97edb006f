# Each patch's cosine distance to the nearest training patch. It finds small defects, and gives maps of them.
_target_: oodlo.detectors.NearestPatch
stages: [-3, -2, -1] # Of the network's stages with positions. The first is 0, and the last -1.
pooling: 1 # Each patch is first averaged with its neighbours, in a square of this side.
bank_size: 10000 # The most training patches to keep.
top_share: 0.01 # The score is minus the mean of this share of the patches: the most unusual ones.
fit_images: 10000
