# The sum of the stages' Mahalanobis distances (Lee et al., 2018), from pytorch-ood.
name: multi_mahalanobis
_target_: pytorch_ood.detector.MultiMahalanobis
layers: null # The names of the modules to read. With null, the network's stages.
alpha: null # Each layer's weight. With null, 1.
fit_images: null
