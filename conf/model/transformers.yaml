# @package _global_
defaults:
  - /setting/fine_tuning

model:
  _target_: oodlo.networks.Transformers
  architecture: facebook/dinov2-small # A model of the Hugging Face hub, or a folder with one.
  revision: null # A branch, tag or commit. With null, the newest when a run store first asks for it.
  layers: null # Whose features to take, from 1. With null, the end of each quarter, or all stages but the last.
  weights: default # Or a file, or null for random weights.
  size: null # What images are scaled to. With null, data.image_size if that is set, and else the weights' own.
  small_size: null # Where `size` is null, images no larger than this are enlarged only this far.
  patches: null # With a number, and no `size`, images keep their usual proportions and get about this many patches.
  tiles: null # Cut each image into at most this many overlapping tiles, each with that many patches.
  crop_fraction: null # The share of an image's shorter side to keep. With null, the weights' own.
  squash: null # Whether to scale each side on its own, so that nothing is cut away. With null, as the weights expect.
