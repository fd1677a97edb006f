# A slight affine warp and a change of brightness. It mirrors as data.flip says.
_target_: oodlo.data.augmentation.Warp
degrees: 10.0 # Each of these is the most, either way.
zoom: 0.15
shift: 0.06 # As a share of the side.
brightness: 0.3
