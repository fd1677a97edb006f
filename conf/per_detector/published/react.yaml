# @package _global_
detector: # As in its paper.
  pooled: true
  fit_images: null
