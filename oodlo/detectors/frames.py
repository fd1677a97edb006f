"""A guard against a broken camera, on the pixels alone."""

from collections.abc import Collection
from math import log

import torch
from torch import Tensor

from oodlo.detectors.base import BaseDetector, FitData
from oodlo.errors import OodloError
from oodlo.features.outputs import PIXEL_STATISTICS, OutputKind, Outputs

_FLOOR = 0.5 / 255  # So that a blank frame has a logarithm, and a speck on a smooth part changes little.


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
