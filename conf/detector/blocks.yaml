# Cosines to the class means, in each stage on its own. It stays cheap on wide networks.
_target_: oodlo.detectors.BlockCosine
stages: [0.0, 1.0, 1.0, 1.5] # The weights of the stages with positions, from the first to the last.
tokens: 0.25 # The weight of each class token but the last.
pooled: 3.0 # The weight of the pooled vector, which is a transformer's last class token.
rank: 256 # The number of axes along which each stage is whitened.
shrinkage: 0.1 # The least by which the within-class covariance is shrunk.
runner_up: 0.3 # The share of the second nearest class's cosine to subtract.
fit_images: 10000
