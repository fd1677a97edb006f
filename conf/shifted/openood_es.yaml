# The full-spectrum lists that OpenOOD has pooled since July 2024, for data=openood_imagenet alone.
defaults:
  - openood

sets:
  imagenet_es:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_${data.benchmark}_es.txt
