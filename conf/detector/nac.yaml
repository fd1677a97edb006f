# Neuron activation coverage (Liu et al., 2024), from pytorch-ood.
name: nac
_target_: pytorch_ood.detector.NACUE
layers: null # The names of the modules to read. With null, the network's stages.
m_bins: 50
alpha: 100.0
o_star: 50
fit_images: 1000
