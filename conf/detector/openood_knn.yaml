# @package _global_
# As OpenOOD runs it: tuned for AUROC on the validation sets.
detector:
  name: knn
  _target_: pytorch_ood.detector.KNN
  k: tuned
  tune_over:
    k: [50, 100, 200, 500, 1000]

tuning:
  metric: auroc
