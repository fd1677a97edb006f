# How confidently the networks predict an image's rotation. They must be trained with turns=head or turns=classes.
_target_: oodlo.detectors.Turns
temperature: 1.0
