# @package _global_
# As OpenOOD runs it: ASH-B on the pooled features, tuned for AUROC on the validation sets.
detector:
  name: ash
  _target_: pytorch_ood.detector.ASH
  variant: ash-b
  percentile: tuned
  pooled: true
  tune_over:
    percentile: [0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95]

tuning:
  metric: auroc
