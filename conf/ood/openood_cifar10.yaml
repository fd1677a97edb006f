validation: tin_validation
test: []
sets:
  tin_validation: ${paths.data}/benchmark_imglist/cifar10/val_tin.txt
  cifar100: ${paths.data}/benchmark_imglist/cifar10/test_cifar100.txt
  tin: ${paths.data}/benchmark_imglist/cifar10/test_tin.txt
  mnist: ${paths.data}/benchmark_imglist/cifar10/test_mnist.txt
  svhn: ${paths.data}/benchmark_imglist/cifar10/test_svhn.txt
  texture: ${paths.data}/benchmark_imglist/cifar10/test_texture.txt
  places365: ${paths.data}/benchmark_imglist/cifar10/test_places365.txt
groups:
  near: [cifar100, tin]
  far: [mnist, svhn, texture, places365]
