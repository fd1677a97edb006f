"""A random sample of each image's patches. It depends on the image alone, and not on its batch or its device."""

from collections.abc import Sequence
from math import log2

import numpy as np
import torch
from torch import Tensor

from oodlo.method.anomaly_maps import on_finest_grid


def patches_per_image(sample: int, images: int) -> int:
    """A power of two, so that a few more images seldom change it, and the cache with it."""
    return 1 << max(0, round(log2(sample / images)))


def sampled(stages: Sequence[Tensor], digests: np.ndarray, count: int) -> list[Tensor]:
    """From (N, H, W, C) to (N, at most `count`, 1, C), with the same places in each stage."""
    flat = [stage.flatten(1, 2) for stage in on_finest_grid(stages)]
    generators = (np.random.RandomState([0, *digest]) for digest in digests)
    places = torch.from_numpy(np.array([each.permutation(flat[0].shape[1])[:count] for each in generators]))
    return [stage[torch.arange(len(stage))[:, None], places, None] for stage in flat]
