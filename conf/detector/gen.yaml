# Generalised entropy (Liu et al., 2023), from pytorch-ood.
name: gen
_target_: pytorch_ood.detector.GEN
gamma: 0.1
M: null # Use only this many of the largest probabilities.
