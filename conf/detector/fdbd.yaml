# The distance to the decision boundaries (Liu and Qin, 2024), from pytorch-ood.
name: fdbd
_target_: pytorch_ood.detector.fDBD
