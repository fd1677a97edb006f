"""The Mahalanobis distance on unit vectors."""

from torch import Tensor

from oodlo.detectors.on_features import FeatureDetector, State
from oodlo.method.whitening import class_means, within_class_whitening


class UnitMahalanobis(FeatureDetector):
    """Minus the distance to the nearest class mean, under the within-class covariance."""

    def fit_points(self, points: Tensor, labels: Tensor) -> State:
        mean, whitening = points.mean(dim=0), within_class_whitening(points, labels)
        return {"mean": mean, "whitening": whitening, "classes": (class_means(points, labels) - mean) @ whitening}

    def score_points(self, points: Tensor, state: State) -> Tensor:
        own, classes = ((points - state["mean"]) @ state["whitening"]).double(), state["classes"].double()
        squares = own.square().sum(dim=1, keepdim=True) - 2 * own @ classes.T + classes.square().sum(dim=1)
        return -squares.amin(dim=1).clamp_min(0).sqrt()
