# SCALE, at a percentile that follows how far a small change of the image moves its features (AdaSCALE-A; Regmi, 2025).
_target_: oodlo.detectors.AdaSCALE
percentiles: [0.8, 0.85] # The lowest and the highest. Its author chose these for ResNet-50.
weight: 10.0
shift_share: 0.01
correction_share: 0.05
epsilon: 0.5 # In units of the normalised input.
input_share: 0.05
tune_over:
  epsilon: [0.1, 0.5, 1.0]
  percentiles: [[0.6, 0.7], [0.6, 0.8], [0.6, 0.95], [0.7, 0.8], [0.7, 0.95], [0.8, 0.85], [0.8, 0.95], [0.9, 0.95], [0.95, 0.99]]
