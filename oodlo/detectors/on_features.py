"""What the detectors that compare an image's features with the training images' have in common."""

from collections.abc import Collection, Mapping, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.detectors.protocol import BaseDetector, FitData, joined_state, split_state
from oodlo.ensemble.outputs import FEATURES, Outputs, Reading
from oodlo.errors import OodloError
from oodlo.method.features import signed_root
from oodlo.method.whitening import standard_scale

State = dict[str, Tensor]


class FeatureDetector(BaseDetector):
    """One for each network, on vectors of unit length. Their scores are averaged.

    Args:
        stages: `last` for the pooled features as they are. `all` for every stage's statistics too, each brought
            to one scale.
        fit_images: the most training images to use, spread evenly over the classes. This bounds every cost.
    """

    reads: Collection[Reading] = frozenset({FEATURES})

    def __init__(self, stages: str = "all", fit_images: int = 10_000) -> None:
        if stages not in ("all", "last") or fit_images < 2:
            raise OodloError(
                f"A detector's stages are all or last, and fit_images 2 or more, not {stages}, {fit_images}."
            )
        self._all_stages, self._fit_images = stages == "all", fit_images
        self._states: list[State] = []

    def fit_points(self, points: Tensor, labels: Tensor) -> State:
        raise NotImplementedError

    def score_points(self, points: Tensor, state: State) -> Tensor:
        raise NotImplementedError

    def fit(self, data: FitData) -> None:
        training, self._states = data.training(self._fit_images, balanced=True), []
        assert training.labels is not None
        for stages, known in zip(training.features(), training.known, strict=True):
            rows = torch.isin(training.labels, torch.tensor(known))
            vectors, state = self._vectors(stages)[rows], {}
            if self._all_stages:
                state = dict(zip(("centre", "scale"), standard_scale(vectors), strict=True))
            labels = training.labels[rows].unique(return_inverse=True)[1]
            self._states.append(state | self.fit_points(_unit(vectors, state), labels))

    def score(self, outputs: Outputs) -> Tensor:
        pairs = zip(outputs.features(), self._states, strict=True)
        return torch.stack([self.score_points(_unit(self._vectors(each), state), state) for each, state in pairs]).mean(
            0
        )

    def state(self) -> State:
        return joined_state(dict(enumerate(self._states)))

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        parts = split_state(state)
        self._states = [parts[str(index)] for index in range(len(parts))]

    def _vectors(self, stages: Sequence[Tensor]) -> Tensor:
        pooled = stages[-1][:, :, 0]
        return (
            signed_root(torch.cat([*(each.flatten(1) for each in stages[:-1]), pooled], 1))
            if self._all_stages
            else pooled
        )


def _unit(vectors: Tensor, state: State) -> Tensor:
    return F.normalize((vectors - state["centre"]) / state["scale"] if "centre" in state else vectors)
