"""A guard against a broken camera, on the pixels alone."""

from math import log

import torch
from torch import Tensor

from oodlo.detectors.protocol import BaseDetector, FitData
from oodlo.ensemble.outputs import PIXEL_STATISTICS, Outputs
from oodlo.errors import OodloError

_FLOOR = 0.1 / 255  # So that a blank frame has a logarithm.


class UsualFrame(BaseDetector):
    """Zero for an image whose brightness, contrast and sharpness are in the training images' range, and else negative.

    Patches cannot tell: each patch of a black, blurred or noisy frame may resemble some patch of a good image.

    Args:
        margin: the factor by which the range is widened. The score is minus the log of the largest factor beyond that.
        ignored_share: of the training images at each end of the range, which may be broken frames themselves.
    """

    reads = (PIXEL_STATISTICS,)

    def __init__(self, margin: float = 1.3, ignored_share: float = 0.005, fit_images: int = 2000) -> None:
        if not (margin >= 1 and 0 <= ignored_share < 0.5):
            raise OodloError("The guard on frames needs a margin of 1 or more, and an ignored_share from 0 to 0.5.")
        self._margin = log(margin)
        self._ignored_share = ignored_share
        self._fit_images = fit_images
        self.limits = torch.empty(2, 0)

    def fit(self, data: FitData) -> None:
        measures = _measures(data.training(self._fit_images, balanced=True))
        low = measures.quantile(self._ignored_share, dim=0, interpolation="nearest")
        high = measures.quantile(1 - self._ignored_share, dim=0, interpolation="nearest")
        self.limits = torch.stack([low - self._margin, high + self._margin])

    def score(self, outputs: Outputs) -> Tensor:
        measures = _measures(outputs)
        return torch.minimum(measures - self.limits[0], self.limits[1] - measures).amin(dim=1).clamp_max(0)


def _measures(outputs: Outputs) -> Tensor:
    """The logs of the statistics, and of the ratios between the contrasts, which do not depend on the exposure."""
    logs = (outputs.pixel_statistics() + _FLOOR).log()
    _, fine, middle, coarse = logs.unbind(dim=1)
    return torch.cat([logs, torch.stack([fine - middle, middle - coarse, fine - coarse], dim=1)], dim=1)
