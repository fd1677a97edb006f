validation: tin_validation
test: []
sets:
  tin_validation: ${paths.data}/benchmark_imglist/cifar100/val_tin.txt
  cifar10: ${paths.data}/benchmark_imglist/cifar100/test_cifar10.txt
  tin: ${paths.data}/benchmark_imglist/cifar100/test_tin.txt
  mnist: ${paths.data}/benchmark_imglist/cifar100/test_mnist.txt
  svhn: ${paths.data}/benchmark_imglist/cifar100/test_svhn.txt
  texture: ${paths.data}/benchmark_imglist/cifar100/test_texture.txt
  places365: ${paths.data}/benchmark_imglist/cifar100/test_places365.txt
groups:
  near: [cifar10, tin]
  far: [mnist, svhn, texture, places365]
