# The variance of the probabilities under dropout (Gal and Ghahramani, 2016), from pytorch-ood.
name: mc_dropout
_target_: pytorch_ood.detector.MCD
samples: 30
mode: var # Or mean, for the largest mean probability.
