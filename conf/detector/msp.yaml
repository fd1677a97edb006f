# The maximum softmax probability (Hendrycks and Gimpel, 2017), averaged over the members.
name: msp
_target_: oodlo.detectors.MSP
epsilon: 0.0
temperature: 1.0
objective: cross_entropy
score: softmax
