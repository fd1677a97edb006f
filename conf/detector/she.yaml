# Simplified Hopfield energy (Zhang et al., 2023), from pytorch-ood.
name: she
_target_: pytorch_ood.detector.SHE
