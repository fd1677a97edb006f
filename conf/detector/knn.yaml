# The distance to the k-th nearest training image in the last features (Sun et al., 2022), from pytorch-ood.
name: knn
_target_: pytorch_ood.detector.KNN
k: 50
