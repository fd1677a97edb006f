name: fast
_target_: oodlo.networks.FastCNN
width: [64, 256, 256] # [32,128,128] takes about a third of the time.
