# Detectors that are standardised on validation images, and added. Any detector can be a part.
_target_: oodlo.detectors.Sum
parts:
  heads:
    _target_: oodlo.detectors.Paper
    epsilon: 0.0
    temperature: 1000.0
  class_cosine:
    _target_: oodlo.detectors.WhitenedCosine
    to: classes
  typicality:
    _target_: oodlo.detectors.Typicality
weights: # The default is 1.
  typicality: 5.0
knees: # These parts count only beyond so many standard deviations below the validation mean.
  typicality: 2.0
