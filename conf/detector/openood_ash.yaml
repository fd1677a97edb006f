# As OpenOOD runs it: ASH-B on the pooled features, and tuned. Give tuning.options.percentile.
defaults:
  - ash

variant: ash-b
pooled: true
percentile: tuned
