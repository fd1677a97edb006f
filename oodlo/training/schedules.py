"""Learning-rate schedules. Each takes the optimiser, and is stepped after every batch."""

from collections.abc import Callable
from math import cos, pi

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR


def linear(optimizer: Optimizer, total_steps: int, final_factor: float) -> LambdaLR:
    """The paper's: a straight line from the first rate to the last.

    Args:
        optimizer: whose rates it sets.
        total_steps: of all training.
        final_factor: the last rate, as a share of the first.
    """
    return _falling(optimizer, lambda done: done, total_steps, final_factor, warmup=0)


def cosine(optimizer: Optimizer, total_steps: int, final_factor: float, warmup: float = 0.0) -> LambdaLR:
    """Half a cosine wave, after a straight rise.

    Args:
        optimizer: whose rates it sets.
        total_steps: of all training.
        final_factor: the last rate, as a share of the first.
        warmup: the share of the steps in which the rate rises.
    """
    return _falling(optimizer, lambda done: (1 - cos(pi * done)) / 2, total_steps, final_factor, warmup)


def _falling(
    optimizer: Optimizer, shape: Callable[[float], float], total_steps: int, final_factor: float, warmup: float
) -> LambdaLR:
    rising = round(warmup * total_steps)
    falling = max(1, total_steps - 1 - rising)

    def factor(step: int) -> float:
        if step < rising:
            return (step + 1) / (rising + 1)
        return 1 - (1 - final_factor) * shape(min((step - rising) / falling, 1))

    return LambdaLR(optimizer, factor)
