# Detectors that are standardised on held-out images, and added. Any detector can be a part.
_target_: oodlo.detectors.Sum
parts:
  heads:
    _target_: oodlo.detectors.Paper
    epsilon: 0.0
    temperature: 1000.0
  cosine:
    _target_: oodlo.detectors.WhitenedCosine
    to: classes
    stages: all
    fit_images: 10000
weights: {} # By the parts' names. The default is 1.
