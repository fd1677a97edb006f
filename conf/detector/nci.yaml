# How closely the centred features follow the predicted class's weights (NCI; Liu and Qin, 2025), from pytorch-ood.
name: nci
_target_: pytorch_ood.detector.NCI
alpha: 0.001 # The weight of the features' L1 norm. Its authors tune it for each network.
tune_over:
  alpha: [0.0001, 0.001, 0.01, 0.1]
