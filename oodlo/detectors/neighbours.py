"""Nearest neighbours (Sun et al., 2022)."""

from torch import Tensor

from oodlo.detectors.on_features import FeatureDetector, State
from oodlo.errors import OodloError
from oodlo.method.whitening import kth_cosine


class Neighbours(FeatureDetector):
    """The cosine to the k-th nearest training image."""

    def __init__(self, k: int = 1, stages: str = "all", fit_images: int = 10_000) -> None:
        super().__init__(stages, fit_images)
        self._k = k

    def fit_points(self, points: Tensor, labels: Tensor) -> State:
        if not 1 <= self._k <= len(points):
            raise OodloError(f"The detector's k must be from 1 to its {len(points)} training images, not {self._k}.")
        return {"bank": points}

    def score_points(self, points: Tensor, state: State) -> Tensor:
        return kth_cosine(points, state["bank"], self._k)
