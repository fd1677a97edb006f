"""The Mahalanobis distance on unit vectors."""

import torch
from torch import Tensor

from oodlo.detectors.on_features import FeatureDetector, State
from oodlo.method.whitening import class_means, within_class_whitening


class UnitMahalanobis(FeatureDetector):
    """Minus the distance to the nearest class mean, under the within-class covariance."""

    def fit_points(self, points: Tensor, labels: Tensor) -> State:
        mean, whitening = points.mean(dim=0), within_class_whitening(points, labels)
        return {"mean": mean, "whitening": whitening, "classes": (class_means(points, labels) - mean) @ whitening}

    def score_points(self, points: Tensor, state: State) -> Tensor:
        whitened = (points - state["mean"]) @ state["whitening"]
        return -torch.cdist(whitened.double(), state["classes"].double()).amin(dim=1)
