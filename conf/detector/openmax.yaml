# OpenMax (Bendale and Boult, 2016), from pytorch-ood.
name: openmax
_target_: pytorch_ood.detector.OpenMax
tailsize: 25
alpha: 10
euclid_weight: 1.0
