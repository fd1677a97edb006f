"""How an ensemble's images are read and passed through its networks."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from oodlo.data.images import Shape, fewer_if_large
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.outputs import Patches


@dataclass(frozen=True)
class ReadOptions:
    """Of these, only `compute` changes a result, and only its rounding.

    Attributes:
        cache: the folder for features and logits.
        workers: the processes that read files on demand. With None, one for each core.
        patches: those to cache with a frozen backbone's features, so that one pass serves a detector on patches too.
    """

    compute: Compute
    cache: Path
    batch_size: int = 100
    workers: int | None = None
    show_progress: bool = True
    patches: Patches = field(default_factory=lambda: Patches(()))

    def for_passes(self, shape: Shape) -> "ReadOptions":
        """With a batch of such images whose patches fit in memory."""
        return replace(self, batch_size=fewer_if_large(self.batch_size, shape)) if self.patches.stages else self

    def in_batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, range(self.batch_size, len(rows), self.batch_size))
