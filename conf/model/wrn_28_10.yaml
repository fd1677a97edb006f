name: wrn_28_10
_target_: oodlo.networks.WideResNet
depth: 28
width: 10
dropout: 0.3
