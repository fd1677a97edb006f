# The part, or the sum of two, that best detects classes which were withheld from all training.
defaults:
  - sum
  - _self_

choose: 2
parts:
  cosine:
    _target_: oodlo.detectors.WhitenedCosine
  unit_mahalanobis:
    _target_: oodlo.detectors.UnitMahalanobis
  neighbours:
    _target_: oodlo.detectors.Neighbours
  msp:
    _target_: oodlo.detectors.MSP
