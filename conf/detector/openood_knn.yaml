# As OpenOOD runs it: tuned on the validation sets. Give tuning.options.k.
defaults:
  - knn

k: tuned
