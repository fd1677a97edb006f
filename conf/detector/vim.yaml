# Virtual-logit matching (Wang et al., 2022), from pytorch-ood.
name: vim
_target_: pytorch_ood.detector.ViM
d: null # The size of the principal space. With null, half the number of features.
