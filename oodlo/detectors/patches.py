"""Small defects: each patch of a picture against the patches of the training pictures."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import ceil

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.detectors.protocol import BaseDetector, FitData
from oodlo.ensemble.outputs import Outputs, Patches
from oodlo.errors import OodloError
from oodlo.method.chunks import in_chunks
from oodlo.method.coreset import streamed_coreset

_PICTURES_PER_NEIGHBOUR = 10


class NearestPatch(BaseDetector):
    """A patch's anomaly is its cosine distance to the k-th nearest training patch.

    A coreset stands in for those, and each of its patches counts as many as it replaces. Otherwise a patch that is
    alike in every picture would be kept once, and so seem rare.

    The score is minus the mean of the largest anomalies, as in AnomalyDINO (Damm et al., 2025).
    conf/detector/patches.yaml says what the arguments mean.
    """

    def __init__(
        self, stages: Sequence[int], k: int, bank_size: int, top_share: float, fit_images: int = 10_000
    ) -> None:
        has_stages = isinstance(stages, list | tuple) and stages and all(type(at) is int for at in stages)
        if not (has_stages and min(k, bank_size, fit_images) > 0 and 0 < top_share <= 1):
            raise OodloError(
                "detector=patches needs a list of stages, a positive k, bank_size and fit_images, and a "
                "top_share above 0 and at most 1. Correct them."
            )
        self._stages = stages
        self._k = k
        self._top_share = top_share
        self._bank_size = bank_size
        self._fit_images = fit_images
        self._copies: dict[torch.device, tuple[Tensor, Tensor]] = {}
        self.reads = [Patches(tuple(stages))]

    def fit(self, data: FitData) -> None:
        training = data.training(self._fit_images, balanced=True)
        points = (_points(stages).flatten(0, 2).to(data.device) for stages in training.patches(self._stages))
        bank, self._counts = streamed_coreset(points, self._bank_size)
        self._bank = bank.cpu()
        self._copies = {}
        # With few pictures, a good patch may have only one like it.
        self._k = min(self._k, ceil(len(training) / _PICTURES_PER_NEIGHBOUR), len(bank))

    def anomaly_maps(self, outputs: Outputs) -> Tensor:
        if self not in outputs.memo:  # The score needs them too.
            search = partial(self._kth_cosine, *self._bank_on(outputs.device))
            cosines = []
            for stages in outputs.patches(self._stages):
                grid = _points([stage.to(outputs.device) for stage in stages])
                cosines.append(in_chunks(search, grid.flatten(0, 2), 256).view(-1, *grid.shape[1:3]).cpu())
            outputs.memo[self] = 1 - torch.cat(cosines)
        return outputs.memo[self]

    def score(self, outputs: Outputs) -> Tensor:
        anomalies = self.anomaly_maps(outputs).flatten(1)
        return -anomalies.topk(ceil(self._top_share * anomalies.shape[1])).values.mean(dim=1)

    def state(self) -> dict[str, Tensor]:
        return {"bank": self._bank, "counts": self._counts, "k": torch.tensor([self._k])}

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        self._copies = {}
        self._bank = state["bank"]
        self._counts = state["counts"]
        self._k = int(state["k"])

    def _bank_on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The bank and its counts. They move there once."""
        if device.type != "cpu" and device not in self._copies:
            self._copies[device] = (self._bank.to(device), self._counts.float().to(device))
        return self._copies.get(device, (self._bank, self._counts))

    def _kth_cosine(self, bank: Tensor, counts: Tensor, points: Tensor) -> Tensor:
        cosines, rows = (points @ bank.T).topk(self._k)
        too_few = counts[rows].cumsum(dim=1) < self._k
        return cosines.gather(1, too_few.sum(dim=1, keepdim=True))[:, 0]


def _points(stages: list[Tensor]) -> Tensor:
    """(n, H, W, D) of unit length, on the finest stage's grid. Each stage weighs the same."""
    grid = max(tuple(stage.shape[1:3]) for stage in stages)
    parts = [F.normalize(F.interpolate(stage.movedim(3, 1), grid, mode="bilinear")) for stage in stages]
    return torch.cat(parts, dim=1).movedim(1, 3) / len(parts) ** 0.5
