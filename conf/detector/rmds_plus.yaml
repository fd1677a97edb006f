# detector=rmds on features of unit length (RMDS++; Müller and Hein, 2025).
name: rmds_plus
_target_: pytorch_ood.detector.RMD
unit_length: true
