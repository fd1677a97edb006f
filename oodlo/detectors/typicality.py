"""How usual an image's textures and colours are.

Logits can be large for an image that looks like no training image at all, such as noise. The statistics of the
network's stages give it away.
"""

from collections.abc import Collection, Iterator, Mapping

from torch import Tensor

from oodlo.detectors.base import BaseDetector, FitData, joined_state, listed_states
from oodlo.features.outputs import FEATURES, OutputKind, Outputs
from oodlo.networks.whitening import TINY, Whitening, fit_whitening, signed_root, total_covariance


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
