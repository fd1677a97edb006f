# @package _global_
# As OpenOOD runs it: on the pooled features, clipped at a percentile of the ID validation images', tuned for AUROC.
detector:
  name: react
  _target_: pytorch_ood.detector.ReAct
  percentile: tuned
  pooled: true
  fit_on: held_out
  fit_images: 2000 # Only with fit_on=training.
  tune_over:
    percentile: [0.85, 0.9, 0.95, 0.99]

tuning:
  metric: auroc
