# NegLabel (Jiang et al., 2024), for preset=zero_shot with model.negatives.
name: neglabel
_target_: oodlo.detectors.NegLabel
temperature: 0.01
groups: 100
