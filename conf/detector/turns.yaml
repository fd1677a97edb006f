# How surely the networks tell which way is up. They must be trained with turns=head or turns=classes.
_target_: oodlo.detectors.Turns
temperature: 1.0
