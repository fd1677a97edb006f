"""Every random choice of training comes from (seed, member, epoch), and never from a generator's running state.

So a resumed run sees the batches that it would have seen, and all devices agree on the global batch.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import torch


class Stream(IntEnum):
    """The independent uses of a member's seed."""

    WEIGHTS = 0
    EPOCH = 1
    OOD_CYCLE = 2
    DROPOUT = 3
    OUTLIERS = 4
    VISITS = 5


@dataclass(frozen=True)
class Seeds:
    """`replicate` tells apart runs that have the same seed."""

    seed: int
    member: int = 0
    replicate: int = 0

    def generator(self, stream: Stream, count: int = 0, rank: int = 0) -> np.random.Generator:
        words = [self.seed, self.member, stream, count, rank]
        if self.replicate:
            words.append(self.replicate)
        return np.random.default_rng(words)

    def seed_torch(self, stream: Stream, count: int = 0, rank: int = 0) -> None:
        torch.manual_seed(self.generator(stream, count, rank).integers(2**63))
