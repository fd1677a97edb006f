"""The detectors that compare an image's features with the training images'."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.detectors.base import BaseDetector, FitData, joined_state, listed_states
from oodlo.errors import OodloError
from oodlo.features.outputs import FEATURES, OutputKind, Outputs
from oodlo.networks.whitening import (
    TINY,
    Whitening,
    class_means,
    fit_whitening,
    kth_cosine,
    signed_root,
    standard_scale,
    total_covariance,
    unit_points,
    within_class_whitening,
)

State = dict[str, Tensor]


class FeatureDetector(BaseDetector):
    """One for each network, on vectors of unit length. Their scores are averaged.

    Args:
        stages: `last` for the pooled features as they are. `all` for every stage's statistics too, each brought
            to one scale.
        fit_images: the most training images to use, spread evenly over the classes. This bounds every cost.
    """

    reads: Collection[OutputKind] = frozenset({FEATURES})
    whitens = False

    def __init__(self, stages: str = "all", fit_images: int = 10_000) -> None:
        if stages not in ("all", "last") or fit_images < 2:
            raise OodloError(
                f"A detector's stages are all or last, and fit_images 2 or more, not {stages}, {fit_images}."
            )
        self._all_stages = stages == "all"
        self._fit_images = fit_images
        self._states: list[State] = []

    def fit_points(self, points: Tensor, labels: Tensor, whiten: Whitening | None) -> State:
        """`whiten` is by the within-class covariance, for a detector that `whitens`."""
        raise NotImplementedError

    def score_points(self, points: Tensor, state: State) -> Tensor:
        raise NotImplementedError

    def fit(self, data: FitData) -> None:
        training = data.training(self._fit_images, balanced=True)
        self._states = []
        assert training.labels is not None
        for network, (stages, known) in enumerate(zip(training.features(), training.known, strict=True)):
            rows = torch.isin(training.labels, torch.tensor(known))
            vectors = self._vectors(stages)[rows]
            state = {}
            if self._all_stages:
                state = dict(zip(("centre", "scale"), standard_scale(vectors), strict=True))
            labels = training.labels[rows].unique(return_inverse=True)[1]
            points = _unit(vectors, state)
            key = ("whitening", network, self._all_stages)
            if self.whitens and key not in training.memo:  # It takes seconds, and the parts of a sum share it.
                training.memo[key] = within_class_whitening(points, labels)
            self._states.append(state | self.fit_points(points, labels, training.memo.get(key)))

    def score(self, outputs: Outputs) -> Tensor:
        pairs = zip(outputs.features(), self._states, strict=True)
        scores = [self.score_points(_unit(self._vectors(stages), state), state) for stages, state in pairs]
        return torch.stack(scores).mean(dim=0)

    def state(self) -> State:
        return joined_state(dict(enumerate(self._states)))

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        self._states = listed_states(state)

    def _vectors(self, stages: Sequence[Tensor]) -> Tensor:
        pooled = stages[-1][:, :, 0]
        if not self._all_stages:
            return pooled
        return signed_root(torch.cat([*(each.flatten(1) for each in stages[:-1]), pooled], dim=1))


def _unit(vectors: Tensor, state: State) -> Tensor:
    if "centre" in state:
        return unit_points(vectors, state["centre"], state["scale"])
    return F.normalize(vectors)


def _whitened(points: Tensor, state: State) -> Tensor:
    return Whitening(state["mean"], state["whitening"])(points)


class Neighbours(FeatureDetector):
    """`cos(z, z_k)`, for the features z and those of their k-th nearest training image.

    Higher means more in-distribution. See Sun et al. (2022), https://arxiv.org/abs/2204.06507.

    Args:
        k: which neighbour counts.
        stages: `last` for the pooled features as they are, or `all` for every stage's statistics too.
        fit_images: the most training images to fit on.
    """

    def __init__(self, k: int = 1, stages: str = "all", fit_images: int = 10_000) -> None:
        super().__init__(stages, fit_images)
        self._k = k

    def fit_points(self, points: Tensor, labels: Tensor, whiten: Whitening | None) -> State:
        if not 1 <= self._k <= len(points):
            raise OodloError(f"The detector's k must be from 1 to its {len(points)} training images, not {self._k}.")
        return {"bank": points}

    def score_points(self, points: Tensor, state: State) -> Tensor:
        return kth_cosine(points, state["bank"], self._k)


class WhitenedCosine(FeatureDetector):
    """`max_i cos(W (z − μ), W (z_i − μ))` over the training images i, where W whitens by the within-class covariance.

    Higher means more in-distribution. It is our own: the neighbours of Sun et al. (2022),
    https://arxiv.org/abs/2204.06507, in a whitened space.

    Args:
        stages: `last` for the pooled features as they are, or `all` for every stage's statistics too.
        fit_images: the most training images to fit on.
        to: `images`, or `classes` for the cosine to the mean of a class's images, where there are several classes.
    """

    whitens = True

    def __init__(self, stages: str = "all", fit_images: int = 10_000, to: str = "images") -> None:
        super().__init__(stages, fit_images)
        if to not in ("images", "classes"):
            raise OodloError(f"The cosine is taken to `images` or to `classes`, not to {to}.")
        self._to_classes = to == "classes"

    def fit_points(self, points: Tensor, labels: Tensor, whiten: Whitening | None) -> State:
        assert whiten
        bank = F.normalize(whiten(points))
        if self._to_classes and labels.max() > 0:
            bank = F.normalize(class_means(bank, labels))
        return whiten._asdict() | {"bank": bank}

    def score_points(self, points: Tensor, state: State) -> Tensor:
        return kth_cosine(_whitened(points, state), state["bank"], 1)


class UnitMahalanobis(FeatureDetector):
    """`−min_c ‖W (z − μ_c)‖`, for features z of unit length, where W whitens by the within-class covariance.

    Higher means more in-distribution. See Lee et al. (2018), https://arxiv.org/abs/1807.03888, and for the unit length
    Müller and Hein (2025), https://arxiv.org/abs/2505.18032.

    Args:
        stages: `last` for the pooled features as they are, or `all` for every stage's statistics too.
        fit_images: the most training images to fit on.
    """

    whitens = True

    def fit_points(self, points: Tensor, labels: Tensor, whiten: Whitening | None) -> State:
        assert whiten
        return whiten._asdict() | {"classes": whiten(class_means(points, labels))}

    def score_points(self, points: Tensor, state: State) -> Tensor:
        own = _whitened(points, state).double()
        classes = state["classes"].double()
        squares = own.square().sum(dim=1, keepdim=True) - 2 * own @ classes.T + classes.square().sum(dim=1)
        return -squares.amin(dim=1).clamp_min(0).sqrt()


class Typicality(BaseDetector):
    """`−Σ log d²`, over the first half of each network's stages, where d is a stage's Mahalanobis distance.

    It tells noise and blank images from photos, which detectors on vectors of unit length often cannot. Higher means
    more in-distribution. It is our own, after Lee et al. (2018), https://arxiv.org/abs/1807.03888.

    Args:
        fit_images: the most training images to fit on.
        stages: take this many of the first stages.
    """

    reads: Collection[OutputKind] = frozenset({FEATURES})
    early_only = True  # `hybrid` takes all stages, and a sample that is not balanced.

    def __init__(self, fit_images: int = 10_000, stages: int | None = None) -> None:
        self._fit_images = fit_images
        self._stages = stages
        self._whitenings: list[Whitening] = []

    def fit(self, data: FitData) -> None:
        training = data.training(self._fit_images, balanced=self.early_only)
        self._whitenings = [fit_whitening(points, total_covariance(points)) for points in self._points(training)]

    def score(self, outputs: Outputs) -> Tensor:
        pairs = zip(self._whitenings, self._points(outputs), strict=True)
        logs = [whiten(points).square().sum(dim=1).add(TINY).log() for whiten, points in pairs]
        return -sum(logs[1:], logs[0])

    def state(self) -> dict[str, Tensor]:
        return joined_state({index: each._asdict() for index, each in enumerate(self._whitenings)})

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        self._whitenings = [Whitening(**each) for each in listed_states(state)]

    def _points(self, outputs: Outputs) -> Iterator[Tensor]:
        for stages in outputs.features():
            early = stages[: self._stages or (len(stages) + 1) // 2]
            chosen = early if self.early_only else stages
            for stage in chosen:
                yield signed_root(stage.flatten(1).double())
