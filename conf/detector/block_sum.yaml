# `sum` for wide networks: the heads, the cosines of `blocks`, and a guard on the first stage.
_target_: oodlo.detectors.Sum
parts:
  heads:
    _target_: oodlo.detectors.Paper
    epsilon: 0.0
    temperature: 1000.0
  blocks:
    _target_: oodlo.detectors.BlockCosine
  typicality:
    _target_: oodlo.detectors.Typicality
    stages: 1
weights:
  typicality: 5.0
knees:
  typicality: 2.0
