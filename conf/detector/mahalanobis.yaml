# The distance to the nearest class in the last features (Lee et al., 2018), from pytorch-ood.
name: mahalanobis
_target_: pytorch_ood.detector.Mahalanobis
