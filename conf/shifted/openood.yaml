# OpenOOD v1.5's full-spectrum lists, for data=openood_imagenet and openood_imagenet200.
sets:
  imagenet_v2:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_imagenet_v2.txt
  imagenet_c:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_imagenet_c.txt
  imagenet_r:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_imagenet_r.txt
