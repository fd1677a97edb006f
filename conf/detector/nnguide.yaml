# The energy, weighted by the nearest training images (Park et al., 2023), from pytorch-ood.
name: nnguide
_target_: pytorch_ood.detector.NNGuide
k: 10
