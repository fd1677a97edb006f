# As OpenOOD runs it: on the pooled features, and tuned. Give tuning.options.percentile.
defaults:
  - react

pooled: true
percentile: tuned
