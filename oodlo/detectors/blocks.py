"""Cosines to the class means, in each stage on its own."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from pydantic import ValidationError
from torch import Tensor

from oodlo.detectors.base import BaseDetector, FitData, joined_state, listed_states
from oodlo.errors import OodloError
from oodlo.features.outputs import FEATURES, OutputKind, Outputs
from oodlo.networks.architecture import BlockSettings
from oodlo.networks.whitening import WhitenedBlocks, class_means


class BlockCosine(BaseDetector):
    """`c₁ − runner_up · c₂`, averaged over the networks. With one class it is minus a Mahalanobis distance.

    c is an image's weighted mean of cosines to a class's mean, one in each whitened stage. c₁ is that of the nearest
    class, and c₂ that of the next.

    Higher means more in-distribution. It is our own, after Mahalanobis++ (Müller and Hein, 2025),
    https://arxiv.org/abs/2505.18032.

    Args:
        runner_up: the share of the second nearest class's cosine to subtract.
        fit_images: the most training images to fit on.
        **blocks: `stages`, `tokens` and `pooled` weigh the stages, the class tokens and the pooled vector. Each is
            whitened along `rank` axes, with a covariance that is shrunk by at least `shrinkage`.
    """

    reads: Collection[OutputKind] = frozenset({FEATURES})

    def __init__(self, runner_up: float = 0.3, fit_images: int = 10_000, **blocks: Any) -> None:
        try:
            self._settings = BlockSettings(**blocks)
        except ValidationError as error:
            fault = error.errors()[0]
            raise OodloError(f"The detector's {fault['loc'][0]} is not valid: {fault['msg']}.") from error
        self._runner_up = runner_up
        self._fit_images = fit_images
        self._networks: list[tuple[WhitenedBlocks, dict[str, Tensor]]] = []

    def fit(self, data: FitData) -> None:
        training = data.training(self._fit_images, balanced=True)
        self._networks = []
        assert training.labels is not None
        for features, known in zip(training.features(), training.known, strict=True):
            rows = torch.isin(training.labels, torch.tensor(known))
            # A stage that is a vector has no standard deviation over positions.
            shapes = torch.tensor([[stage.shape[1], 2 if stage[:, :, 1].any() else 1] for stage in features])
            blocks = self._blocks(shapes)
            stages = [stage[rows] for stage in _stages(features, blocks.shapes)]
            labels = training.labels[rows].unique(return_inverse=True)[1]
            blocks.fit(stages, labels, data.device)
            means = blocks.weighted(class_means(blocks(stages), labels).split(blocks.widths, dim=1))
            self._networks.append((blocks, {"shapes": shapes, "means": means}))

    def score(self, outputs: Outputs) -> Tensor:
        scores = []
        for features, (blocks, state) in zip(outputs.features(), self._networks, strict=True):
            stages = _stages(features, blocks.shapes)
            if len(state["means"]) == 1:  # The class's mean is the origin, and has no direction.
                scores.append(-blocks.distance(stages))
            else:
                cosines = (blocks(stages) @ state["means"].T).topk(2).values
                scores.append(cosines[:, 0] - self._runner_up * cosines[:, 1])
        return torch.stack(scores).mean(dim=0)

    def state(self) -> dict[str, Tensor]:
        return joined_state({at: own | blocks.state_dict() for at, (blocks, own) in enumerate(self._networks)})

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        self._networks = []
        for stored in listed_states(state):
            own = {name: stored.pop(name) for name in ("shapes", "means")}
            self._networks.append((self._blocks(own["shapes"]), own))
            self._networks[-1][0].load_state_dict(stored)

    def _blocks(self, shapes: Tensor) -> WhitenedBlocks:
        return WhitenedBlocks([shape[: shape[1]] for shape in shapes.tolist()], self._settings)


def _stages(features: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    return [stage if len(shape) == 2 else stage[:, :, 0] for stage, shape in zip(features, shapes, strict=True)]
