"""How usual an image's textures and colours are."""

from collections.abc import Collection, Mapping

from torch import Tensor

from oodlo.detectors.protocol import BaseDetector, FitData, joined_state, split_state
from oodlo.ensemble.outputs import FEATURES, Outputs, Reading
from oodlo.method.features import Gaussian, fit_gaussian, typicality


class Typicality(BaseDetector):
    """`hybrid`'s feature term alone, on the first half of each network's stages.

    It tells noise and blank pictures from photos, which detectors on vectors of unit length often cannot.
    """

    reads: Collection[Reading] = frozenset({FEATURES})

    def __init__(self, fit_images: int = 10_000) -> None:
        self._fit_images = fit_images
        self._gaussians: list[Gaussian] = []

    def fit(self, data: FitData) -> None:
        self._gaussians = list(map(fit_gaussian, _early_stages(data.training(self._fit_images, balanced=True))))

    def score(self, outputs: Outputs) -> Tensor:
        return typicality([_early_stages(outputs)], [self._gaussians])

    def state(self) -> dict[str, Tensor]:
        return joined_state({index: each._asdict() for index, each in enumerate(self._gaussians)})

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        parts = split_state(state)
        self._gaussians = [Gaussian(**parts[str(index)]) for index in range(len(parts))]


def _early_stages(outputs: Outputs) -> list[Tensor]:
    return [stage for stages in outputs.features() for stage in stages[: (len(stages) + 1) // 2]]
