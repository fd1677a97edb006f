# The Mahalanobis distance, less that under one Gaussian of all training images (Ren et al., 2021), from pytorch-ood.
name: rmds
_target_: pytorch_ood.detector.RMD
