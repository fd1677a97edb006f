# The rate, momentum and weight decay of every optimiser are under `recipe`.
_target_: torch.optim.SGD
