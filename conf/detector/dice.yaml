# The energy of a sparsified final layer (Sun and Li, 2022), from pytorch-ood.
name: dice
_target_: pytorch_ood.detector.DICE
p: 0.9 # The share of the weights to drop.
