# The energy after pruning small activations (Djurisic et al., 2023), from pytorch-ood.
name: ash
_target_: pytorch_ood.detector.ASH
variant: ash-s # Or ash-p, or ash-b.
percentile: 0.65
pooled: false # With true it acts on the pooled features, and not on the maps before them.
