name: densenet_bc
_target_: oodlo.networks.DenseNetBC
depth: 100
growth: 12
