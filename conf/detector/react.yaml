# The energy after clipping large activations (Sun et al., 2021), from pytorch-ood.
name: react
_target_: pytorch_ood.detector.ReAct
percentile: 0.9
pooled: true # With false it acts on the feature maps before pooling, unlike its paper.
fit_images: 2000
