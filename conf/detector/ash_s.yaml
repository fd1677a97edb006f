# The energy after pruning and scaling the pooled features (ASH-S; Djurisic et al., 2023), from pytorch-ood.
name: ash_s
_target_: pytorch_ood.detector.ASH
variant: ash-s
percentile: 0.9
pooled: true
