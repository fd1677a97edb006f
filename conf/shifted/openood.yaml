# OpenOOD v1.5's full-spectrum lists, for data=openood_imagenet and openood_imagenet200.
sets:
  imagenet_v2:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_${data.benchmark}_v2.txt
  imagenet_c:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_${data.benchmark}_c.txt
    crop: false # Its images are cropped already, and scaling them again would weaken their noise.
  imagenet_r:
    _target_: oodlo.data.openood_list
    file: ${data.benchmark}/test_${data.benchmark}_r.txt
