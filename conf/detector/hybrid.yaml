# The paper's score on the clean image, and a penalty for features unlike the training images'.
name: hybrid
_target_: oodlo.detectors.Hybrid
epsilon: 0.0 # With the feature term, the perturbation adds nothing but its cost.
temperature: 1000.0
objective: entropy
score: softmax_entropy
features:
  knee: 1.64 # The penalty starts this many standard deviations below the validation mean: at about the worst 5%.
  weight: 3.0 # And grows by this many standard deviations of the score for each further one.
  fit_images: 10000 # At most this many training images are used.
