# @package _global_
# preset=defects for large images and small defects. docs/defects.md has its figures, and how it was chosen.
defaults:
  - defects
  - override /detector: inspection

model:
  patches: 1024

ood:
  test: [uniform, gaussian, blank]
  noise_images: 5 # Each costs as much as a real image.
