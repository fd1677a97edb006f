# The energy after scaling the pooled features by their sparseness (SCALE; Xu et al., 2024), from pytorch-ood.
name: scale
_target_: pytorch_ood.detector.SCALE
percentile: 0.85
pooled: true
