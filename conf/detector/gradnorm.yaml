# The norm of the gradient towards equal probabilities (Huang et al., 2021), from pytorch-ood.
name: gradnorm
_target_: pytorch_ood.detector.GradNorm
temperature: 1.0
parameters: last # The last layer's weights, as in its paper. Or all.
