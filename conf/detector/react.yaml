# The energy after clipping large activations (Sun et al., 2021), from pytorch-ood.
name: react
_target_: pytorch_ood.detector.ReAct
percentile: 0.9
pooled: false # With true it acts on the pooled features, and not on the maps before them.
fit_images: 2000
