"""The whitened cosine."""

import torch.nn.functional as F
from torch import Tensor

from oodlo.detectors.on_features import FeatureDetector, State
from oodlo.errors import OodloError
from oodlo.method.whitening import class_means, kth_cosine, within_class_whitening


class WhitenedCosine(FeatureDetector):
    """The largest cosine to a training image, after centring, and whitening by the within-class covariance.

    With `to=classes` it is to the mean of a class's images, where there are several classes.
    """

    def __init__(self, stages: str = "all", fit_images: int = 10_000, to: str = "images") -> None:
        super().__init__(stages, fit_images)
        if to not in ("images", "classes"):
            raise OodloError(f"The cosine is taken to `images` or to `classes`, not to {to}.")
        self._to_classes = to == "classes"

    def fit_points(self, points: Tensor, labels: Tensor) -> State:
        mean, whitening = points.mean(dim=0), within_class_whitening(points, labels)
        bank = F.normalize((points - mean) @ whitening)
        if self._to_classes and labels.max() > 0:
            bank = F.normalize(class_means(bank, labels))
        return {"mean": mean, "whitening": whitening, "bank": bank}

    def score_points(self, points: Tensor, state: State) -> Tensor:
        return kth_cosine((points - state["mean"]) @ state["whitening"], state["bank"], 1)
