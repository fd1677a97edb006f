"""The loss and its terms, averaged over an epoch."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor


class Curves:
    """Reading a value makes the CPU wait for the GPU, so they are kept as tensors until `settle`."""

    def __init__(self) -> None:
        self._pending: dict[str, list[Tensor]] = {"loss": []}
        self._totals: dict[str, float] = {}
        self._counts: dict[str, int] = {}
        self.is_finite = True

    def add(self, terms: Mapping[str, Tensor]) -> None:
        for name, value in terms.items():
            self._pending.setdefault(name, []).append(value.detach())

    def settle(self) -> None:
        """A term may be NaN where it does not apply, such as the entropy of no OOD image. The loss may not."""
        for name, pending in self._pending.items():
            values = torch.stack(pending).tolist() if pending else []
            pending.clear()
            if name == "loss":
                self.is_finite &= all(map(math.isfinite, values))
            known = [value for value in values if not math.isnan(value)]
            self._totals[name] = self._totals.get(name, 0) + sum(known)
            self._counts[name] = self._counts.get(name, 0) + len(known)

    def means(self) -> dict[str, float]:
        self.settle()
        return {name: self._totals[name] / count for name, count in self._counts.items() if count}
