name: resnet18
_target_: oodlo.networks.ResNet18
width: 64
