"""How a datamodule reads a set of images."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor


class Request(NamedTuple):
    """Some rows of a set, with the `draw` of each for training, or with None to validate on them."""

    rows: np.ndarray
    choices: np.ndarray | None = None


class Reader:
    """A reader may augment as it reads, in `batches`, or on the device, in `to_inputs`."""

    def __len__(self) -> int:
        raise NotImplementedError

    @property
    def labels(self) -> np.ndarray:
        raise NotImplementedError

    def draw(self, random: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        """The random choices for the augmentation of some images. By default, a seed for each.

        `visits` has a number for each image, which goes up by one each time that it is trained on.
        """
        return random.integers(2**31, size=len(visits))

    def batches(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        """What lies at each request's rows, on the CPU."""
        raise NotImplementedError

    def to_inputs(self, batch: Tensor, choices: Tensor | None = None) -> Tensor:
        """From a batch on the device to what the network takes."""
        return batch
