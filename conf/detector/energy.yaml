# The energy score (Liu et al., 2020), from pytorch-ood.
name: energy
_target_: pytorch_ood.detector.EnergyBased
t: 1.0
