# How far the stages' Gram matrices leave the range of the predicted class (Sastry and Oore, 2020), from pytorch-ood.
name: gram
_target_: pytorch_ood.detector.Gram
layers: null # The names of the modules to read. With null, the network's stages.
num_poles_list: null # The powers. With null, from 1 to the number of layers.
fit_images: 5000
