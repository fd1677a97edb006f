# The largest logit (Hendrycks et al., 2022), from pytorch-ood.
name: max_logit
_target_: pytorch_ood.detector.MaxLogit
