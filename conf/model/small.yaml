name: small
_target_: oodlo.networks.SmallCNN
width: 32
