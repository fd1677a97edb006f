# The paper's score on the clean image. Unlike hybrid's, its penalty for unusual features spares nearly all photos.
_target_: oodlo.detectors.Sum
parts:
  heads:
    _target_: oodlo.detectors.Paper
    epsilon: 0.0
    temperature: 1000.0
  typicality:
    _target_: oodlo.detectors.Typicality
weights:
  typicality: 5.0
knees:
  typicality: 3.0
