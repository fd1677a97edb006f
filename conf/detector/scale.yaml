# The energy after scaling the pooled features by their sparseness (SCALE; Xu et al., 2024), from pytorch-ood.
name: scale
_target_: pytorch_ood.detector.SCALE
percentile: 0.85
pooled: true
tune_over:
  percentile: [0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95]
