# @package _global_
# A network of timm without its last stages. Those know ImageNet's classes best, and hold most of the weights.
defaults:
  - timm

model:
  architecture: resnet18.a1_in1k
  drop_stages: 1
  large_size: 96 # In place of the weights' own size, where `size` is null.
  small_size: 64 # Where `size` is null, images no larger than this are enlarged only this far.
