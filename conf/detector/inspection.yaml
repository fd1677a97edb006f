# `patches` for large images, with a guard against a broken camera. patches.yaml says what its keys mean.
_target_: oodlo.detectors.Sum
standardise: false
parts:
  patches:
    _target_: oodlo.detectors.NearestPatch
    stages: [-3, -2, -1]
    k: 3
    bank_size: 10000
    top_share: 0.01
    most_top: 10
    fit_patches: 50000
    rank: 256
  frame:
    _target_: oodlo.detectors.UsualFrame
    margin: 1.3 # A frame is flagged if its brightness, contrast or sharpness is this factor beyond the training images'.
