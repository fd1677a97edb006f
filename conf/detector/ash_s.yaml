# The energy after pruning and scaling the pooled features (ASH-S; Djurisic et al., 2023), from pytorch-ood.
name: ash_s
_target_: pytorch_ood.detector.ASH
variant: ash-s
percentile: 0.9
pooled: true
tune_over:
  percentile: [0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95]
