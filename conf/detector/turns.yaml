# RotPred: how sure the networks are of an image's class and rotation. Train them with turns=head or turns=classes.
_target_: oodlo.detectors.Turns
temperature: 1.0
class_weight: 1.0 # With 0, only the rotation counts.
