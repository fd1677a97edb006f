"""A bundle on a device: from prepared pixels to scores, classes and maps."""

from collections.abc import Collection

import numpy as np
import torch

from oodlo.data.augmentation import to_float
from oodlo.data.images import fewer_if_large
from oodlo.deploy.bundle import Bundle
from oodlo.detectors.protocol import draws_maps, score_batch
from oodlo.ensemble.compute import choose_compute, is_native
from oodlo.ensemble.extractor import FeatureExtractor
from oodlo.ensemble.live import read_outputs
from oodlo.ensemble.outputs import OutputKind, Outputs
from oodlo.method.anomaly_maps import colour_range, upsampled
from oodlo.method.results import ImageResults


class Scorer:
    """A bundle's networks and detector on a device. The default `precision` is the bundle's, if the device has it."""

    def __init__(self, bundle: Bundle, device: torch.device, precision: str | None) -> None:
        if precision is None:
            precision = bundle.manifest.precision if is_native(device, bundle.manifest.precision) else "32-true"
        self.bundle = bundle
        self.preparation = bundle.manifest.preparation
        self.compute = choose_compute(device, precision)
        self.classifiers = bundle.classifiers()
        self.detector = bundle.detector()
        self._extractors = [FeatureExtractor(classifier, self.compute) for classifier in self.classifiers]

    @property
    def calibration(self) -> np.ndarray:
        """The sorted scores."""
        return self.bundle.scores(self.compute.precision)

    @property
    def map_range(self) -> tuple[float, float] | None:
        return colour_range(self.calibration) if draws_maps(self.detector) else None

    def batch_size(self, asked: int) -> int:
        """Smaller for large images that get maps."""
        return min(asked, fewer_if_large(asked, self.preparation.shape)) if self.map_range else asked

    def outputs(self, pixels: np.ndarray, expected: Collection[OutputKind]) -> Outputs:
        return read_outputs(self._extractors, to_float(torch.from_numpy(pixels).to(self.compute.device)), expected)

    def score(self, pixels: np.ndarray) -> ImageResults:
        """Any maps have the size of the `pixels`."""
        with torch.no_grad():
            batch = score_batch(self.detector, self.outputs(pixels, self.detector.reads))
        if "maps" in batch:
            batch["maps"] = upsampled(batch["maps"], pixels.shape[1:3])
        return ImageResults(**{name: tensor.numpy() for name, tensor in batch.items()})
