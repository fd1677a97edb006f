name: paper
_target_: oodlo.detectors.Paper
epsilon: 0.002 # In units of pixels in [0, 1].
temperature: 1000.0
objective: entropy # What the perturbation lowers.
score: softmax_entropy # Or softmax, or entropy.
