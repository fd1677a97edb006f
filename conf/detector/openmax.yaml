# OpenMax (Bendale and Boult, 2016), from pytorch-ood.
name: openmax
_target_: pytorch_ood.detector.OpenMax
tailsize: 20 # These three are OpenOOD's.
alpha: 3
euclid_weight: 0.5
