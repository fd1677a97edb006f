defaults:
  - openood_imagenet
