# How far the members disagree.
name: mutual_information
_target_: oodlo.detectors.MutualInformation
