# Maximum concept matching (Ming et al., 2022), for preset=zero_shot.
name: mcm
_target_: oodlo.detectors.MCM
temperature: 1.0
