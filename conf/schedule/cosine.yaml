_target_: oodlo.training.schedules.cosine
warmup: 0.0 # The share of the steps over which the rate first rises.
