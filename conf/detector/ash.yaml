# The energy after pruning small activations (Djurisic et al., 2023), from pytorch-ood.
name: ash
_target_: pytorch_ood.detector.ASH
variant: ash-s # Or ash-p, or ash-b.
percentile: 0.65
pooled: true # With false it acts on the feature maps before pooling, unlike its paper.
