"""The detectors of defects: unusual patches, and a guard against a broken camera."""

import hashlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from math import ceil, log

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.detectors.base import BaseDetector, FitData
from oodlo.errors import OodloError
from oodlo.features.outputs import PIXEL_STATISTICS, OutputKind, Outputs, Patches, PatchMap
from oodlo.metrics.anomaly_maps import on_finest_grid
from oodlo.system.compute import chunks_of, in_chunks

_IMAGES_PER_NEIGHBOUR = 10

_POOL = 4  # The points in memory, in multiples of the sample's size.
_PROJECTED_WIDTH = 128
_CANDIDATES = 1024
_FLOOR = 0.5 / 255  # So that a blank frame has a logarithm, and a speck on a smooth part changes little.


class NearestPatch(BaseDetector):
    """A patch's anomaly is its cosine distance to the k-th nearest training patch.

    A coreset stands in for those, and each of its patches counts as many as it replaces. Otherwise a patch that is
    alike in every image would be kept once, and so seem rare.

    The score is `−mean(1 − cos(p, p_k))` over the most unusual patches p. Higher means more in-distribution. See
    AnomalyDINO (Damm et al., 2025), https://arxiv.org/abs/2405.14529.

    Args:
        stages: of the network's stages with positions. The first is 0, and the last -1.
        k: which neighbour counts. It is at most a tenth of the training images.
        bank_size: the most training patches to keep.
        top_share: the share of an image's patches that make its score.
        fit_images: the most training images to fit on.
        fit_patches: fit on a random sample of about this many patches, and cache no others.
        rank: keep only this many of the bank's main axes, which makes the search faster.
        most_top: the score takes at most this many patches, so that a speck counts as much in a larger image.
    """

    def __init__(
        self,
        stages: Sequence[int],
        k: int,
        bank_size: int,
        top_share: float,
        fit_images: int = 10_000,
        fit_patches: int | None = None,
        rank: int | None = None,
        most_top: int | None = None,
    ) -> None:
        has_stages = isinstance(stages, list | tuple) and stages and all(type(at) is int for at in stages)
        counts = [k, bank_size, fit_images, *(each for each in (fit_patches, rank, most_top) if each is not None)]
        if not (has_stages and min(counts) > 0 and 0 < top_share <= 1):
            raise OodloError(
                "detector=patches needs a list of stages, a top_share above 0 and at most 1, and a positive k, "
                "bank_size, fit_images, fit_patches, rank and most_top. Correct them."
            )
        self._patches = Patches(tuple(stages), fit_patches)
        self._k = k
        self._top_share = top_share
        self._most_top = most_top
        self._bank_size = bank_size
        self._fit_images = fit_images
        self._rank = rank
        self.reads = [self._patches]

    def fit(self, data: FitData) -> None:
        training = data.training(self._fit_images, balanced=True)
        batches = training.patches(self._patches.stages, self._patches.sample)
        points = (_points(stages).flatten(0, 2).to(data.device) for stages in batches)
        bank, counts = streamed_coreset(points, self._bank_size)
        # With few images, a good patch may have only one like it.
        k = min(self._k, ceil(len(training) / _IMAGES_PER_NEIGHBOUR), len(bank))
        state = {"bank": bank.cpu(), "counts": counts, "k": torch.tensor([k])}
        if self._rank and self._rank < min(bank.shape):
            state |= _in_low_rank(state["bank"], self._rank)
        self.load_state(state)

    def anomaly_maps(self, outputs: Outputs) -> Tensor:
        return outputs.patch_map(self._map)

    def score(self, outputs: Outputs) -> Tensor:
        anomalies = self.anomaly_maps(outputs).flatten(1)
        count = ceil(self._top_share * anomalies.shape[1])
        return -anomalies.topk(min(count, self._most_top or count)).values.mean(dim=1)

    def state(self) -> dict[str, Tensor]:
        return self._state

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        self._state = dict(state)
        search = _Search(self._state)
        self._map = PatchMap(self._patches.stages, search.digest, search)
        self.reads = [self._map]


class _Search:
    """From patches to their anomalies. The bank moves to each device once."""

    def __init__(self, state: Mapping[str, Tensor]) -> None:
        digest = hashlib.sha256()
        for name in sorted(state):
            digest.update(state[name].contiguous().numpy().data)
        self.digest = digest.hexdigest()
        self._k = int(state["k"])
        self._copies = {torch.device("cpu"): {name: state[name].float() for name in state.keys() - {"k"}}}

    def __call__(self, stages: Sequence[Tensor]) -> Tensor:
        device = stages[0].device
        if device not in self._copies:
            self._copies[device] = {name: each.to(device) for name, each in self._copies[torch.device("cpu")].items()}
        search = partial(self._kth_cosine, self._copies[device])
        maps = []
        for own in zip(*(chunks_of(stage.detach(), 1) for stage in stages), strict=True):
            grid = _points(own)
            maps.append(1 - in_chunks(search, grid.flatten(0, 2), 256).view(-1, *grid.shape[1:3]))
        return torch.cat(maps)

    def _kth_cosine(self, state: Mapping[str, Tensor], points: Tensor) -> Tensor:
        if "axes" in state:
            points = points @ state["axes"]
        cosines, rows = (points @ state["bank"].T).topk(self._k)
        too_few = state["counts"][rows].cumsum(dim=1) < self._k
        return cosines.gather(1, too_few.sum(dim=1, keepdim=True))[:, 0]


def _points(stages: Sequence[Tensor]) -> Tensor:
    """(n, H, W, D) of unit length, on the finest stage's grid. Each stage weighs the same."""
    return torch.cat([F.normalize(stage, dim=3) for stage in on_finest_grid(stages)], dim=3) / len(stages) ** 0.5


def _in_low_rank(bank: Tensor, rank: int) -> dict[str, Tensor]:
    """The bank on its main axes. What a patch has outside them matches nothing, and so still counts as unusual."""
    axes = torch.linalg.eigh((bank.T @ bank).double()).eigenvectors[:, -rank:].float().contiguous()
    return {"bank": bank @ axes, "axes": axes}


def streamed_coreset(batches: Iterable[Tensor], size: int) -> tuple[Tensor, Tensor]:
    """At most `size` of some (n, D) points, and how many of all the points each stands for.

    It is farthest-point sampling, as in PatchCore (Roth et al., 2022), so rare points survive.
    Whenever the pool is full, it is reduced to its own sample.
    """
    pool: list[tuple[Tensor, Tensor]] = []
    for batch in batches:
        pool.append((batch, torch.ones(len(batch))))
        if sum(len(points) for points, _ in pool) >= _POOL * size:
            pool = [_reduced(pool, size)]
    return _reduced(pool, size)


def _reduced(pool: list[tuple[Tensor, Tensor]], size: int) -> tuple[Tensor, Tensor]:
    points, counts = map(torch.cat, zip(*pool, strict=True))
    if len(points) <= size:
        return points, counts
    # A random projection keeps the distances nearly as they are, and makes them cheap.
    projection = torch.randn(points.shape[1], _PROJECTED_WIDTH, generator=torch.Generator().manual_seed(0))
    projected = points @ projection.to(points)
    chosen = farthest_points(projected, size)
    nearest = in_chunks(lambda part: torch.cdist(part, projected[chosen]).argmin(dim=1), projected, 2048)
    return points[chosen], nearest.cpu().bincount(counts, len(chosen)).clamp_min(1)


def farthest_points(points: Tensor, count: int) -> Tensor:
    """The first row, and then again and again the row that lies farthest from all those chosen.

    Distances only shrink. So the search stays among the farthest few for as long as one of them beats all the rest,
    and only then are the other distances brought up to date, in one matrix product.
    """
    chosen = [0]
    distances = _to_nearest(points, points[:1])
    while len(chosen) < count and distances.max() > 0:
        farthest, rows = distances.topk(min(_CANDIDATES, len(points)))
        between = torch.cdist(points[rows], points[rows]).fill_diagonal_(0).cpu().numpy()
        own = farthest.cpu().numpy()
        bound = own[-1]
        new = list[int]()
        while len(chosen) + len(new) < count and own.max() >= bound and own.max() > 0:
            new.append(int(own.argmax()))
            own = own.clip(max=between[new[-1]])
        chosen += rows[new].tolist()
        distances = torch.minimum(distances, _to_nearest(points, points[rows[new]]))
        distances[rows[new]] = 0
    return torch.tensor(chosen)


def _to_nearest(points: Tensor, others: Tensor) -> Tensor:
    return in_chunks(lambda part: torch.cdist(part, others).amin(dim=1), points, 4096)


class UsualFrame(BaseDetector):
    """Zero for an image whose brightness, contrast and sharpness are in the training images' range, and else negative.

    Patches cannot tell: each patch of a black, blurred or noisy frame may resemble some patch of a good image.

    Higher means more in-distribution. It is our own, and has no paper.

    Args:
        margin: the factor by which the range is widened. The score is minus the log of the largest factor beyond that.
        ignored_share: of the training images at each end of the range, which may be broken frames themselves.
        fit_images: the most training images to fit on.
    """

    reads: Collection[OutputKind] = frozenset({PIXEL_STATISTICS})

    def __init__(self, margin: float = 1.3, ignored_share: float = 0.005, fit_images: int = 2000) -> None:
        if not (margin >= 1 and 0 <= ignored_share < 0.5):
            raise OodloError("The guard on frames needs a margin of 1 or more, and an ignored_share from 0 to 0.5.")
        self._margin = log(margin)
        self._ignored_share = ignored_share
        self._fit_images = fit_images
        self.least = torch.empty(0)

    def fit(self, data: FitData) -> None:
        measures = _measures(data.training(self._fit_images, balanced=True))
        self.least = measures.quantile(self._ignored_share, dim=0, interpolation="nearest") - self._margin

    def score(self, outputs: Outputs) -> Tensor:
        return (_measures(outputs) - self.least).amin(dim=1).clamp_max(0)


def _measures(outputs: Outputs) -> Tensor:
    """Logs that are low for a broken frame. A defect adds coarse contrast, so that has no upper limit."""
    brightness, fine, middle, coarse = (outputs.pixel_statistics() + _FLOOR).log().unbind(dim=1)
    if_blank = [brightness, -brightness, middle, coarse]
    if_blurred = [fine, fine - middle, middle - coarse]  # A sensor's noise hides blur at the fine scale.
    if_noise = [-fine, middle - fine, coarse - fine]
    return torch.stack([*if_blank, *if_blurred, *if_noise], dim=1)
