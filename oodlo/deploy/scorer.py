"""A bundle on a device: from prepared pixels to scores, classes, maps and unusual regions."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

from oodlo.data.augmentation import to_float
from oodlo.data.files.pixels import visible_box
from oodlo.data.images import Preparation, cap_batch_size
from oodlo.data.in_memory import as_floats, restored_generators
from oodlo.data.model_inputs import ModelInput, as_image
from oodlo.deploy.bundle import Bundle
from oodlo.detectors.base import draws_maps, score_batch
from oodlo.errors import OodloError
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import OutputKind, Outputs, read_outputs
from oodlo.metrics.anomaly_maps import colour_range, upsampled
from oodlo.metrics.per_image import ImageResults
from oodlo.networks.classifier import Classifier
from oodlo.system.compute import choose_compute, is_native

_PROBE_TOLERANCE = 0.002


class Scorer:
    """A bundle's networks and detector on a device. The default `precision` is the bundle's, if the device has it."""

    def __init__(self, bundle: Bundle, device: torch.device, precision: str | None, transform: Any = None) -> None:
        if precision is None:
            precision = bundle.manifest.precision if is_native(device, bundle.manifest.precision) else "32-true"
        self.bundle = bundle
        self.preparation = bundle.manifest.preparation
        model_input = bundle.manifest.model_input
        self.model_input = model_input and replace(model_input, transform=transform)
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
        return min(asked, cap_batch_size(asked, self.preparation.shape)) if self.map_range else asked

    def outputs(self, pixels: np.ndarray, expected: Collection[OutputKind]) -> Outputs:
        return read_outputs(self._extractors, to_float(torch.from_numpy(pixels).to(self.compute.device)), expected)

    def score(self, pixels: np.ndarray) -> ImageResults:
        """Any maps have the size of the `pixels`."""
        with torch.no_grad():
            batch = score_batch(self.detector, self.outputs(pixels, self.detector.reads))
        if "maps" in batch:
            batch["maps"] = upsampled(batch["maps"], pixels.shape[1:3])
        return ImageResults(**{name: tensor.numpy() for name, tensor in batch.items()})


def probe_of(classifier: Classifier, model_input: ModelInput) -> list[float]:
    """Some logits of fixed noise, and with a transform also of a fixed image."""
    with restored_generators(), torch.no_grad():
        torch.default_generator.manual_seed(0)
        inputs = torch.rand(2, *model_input.shape)
        size = as_image(inputs).shape[2], as_image(inputs).shape[1]
        image = Image.fromarray(torch.randint(256, (6, 8, 3), dtype=torch.uint8).numpy()).resize(size)
        logits = [classifier(as_image(inputs).permute(0, 3, 1, 2))]
        made = as_floats(model_input.of(image))
        if made is not None and made.shape == model_input.shape:  # A transform need not fix the size.
            logits.append(classifier(as_image(made[None]).permute(0, 3, 1, 2)))
    return torch.cat(logits)[:, :10].nan_to_num().flatten().tolist()


def check_probe(scorer: Scorer) -> None:
    """Weights fit any model of the same shapes, whatever its activations, and so does another transform."""
    stored = scorer.bundle.manifest.probe
    if not (stored and scorer.model_input):
        return
    now = probe_of(scorer.classifiers[0], scorer.model_input)
    count = min(len(stored), len(now))  # The transform may be left out, or be new.
    if np.abs(np.subtract(now[:count], stored[:count])).max() > _PROBE_TOLERANCE * np.abs(stored).max():
        raise OodloError(
            "With the stored weights, this model and transform give other logits than those that the detector was "
            "fitted on. Give the very same ones, with their activations and their normalisation."
        )


def regions_of(
    anomalies: np.ndarray, least_accepted: float, size: tuple[int, ...], preparation: Preparation
) -> np.ndarray:
    """(R, 5): left, top, right, bottom and peak anomaly, the highest first. `size` is (width, height)."""
    labels, _ = ndimage.label(_unusual(anomalies, least_accepted), np.ones((3, 3)))
    places = ndimage.find_objects(labels)
    corners = np.array([[(across.start, down.start), (across.stop, down.stop)] for down, across in places])
    start, end = np.reshape(visible_box(size, preparation), (2, 2))
    scaled = start + corners * (end - start) / anomalies.shape[::-1]
    peaks = np.array([anomalies[place][labels[place] == at].max() for at, place in enumerate(places, 1)])
    regions = np.column_stack([np.floor(scaled[:, 0]), np.minimum(np.ceil(scaled[:, 1]), size), peaks])
    return regions[np.argsort(-peaks, kind="stable")]


def mask_of(
    anomalies: np.ndarray, least_accepted: float, size: tuple[int, ...], preparation: Preparation
) -> np.ndarray:
    """Boolean (H, W) at the original's size: what the regions' boxes enclose of the unusual places."""
    left, top, right, bottom = map(round, visible_box(size, preparation))
    marked = Image.fromarray(_unusual(anomalies, least_accepted))
    mask = Image.new("1", (size[0], size[1]))
    mask.paste(marked.resize((max(1, right - left), max(1, bottom - top)), Image.Resampling.NEAREST), (left, top))
    return np.asarray(mask)


def _unusual(anomalies: np.ndarray, least_accepted: float) -> np.ndarray:
    """A flagged image's worst places are on average above minus the least accepted score, so that is the threshold.

    Enlarging a map lowers its peaks a little, which must not leave a flagged image without a region.
    """
    limit = -least_accepted
    peak = anomalies.max()
    usual, high = np.quantile(anomalies, [0.5, 0.9])
    # A dark spot also trips the guard on frames, which raises the whole map. The spot still stands out,
    # where a frame of noise has high places all over.
    if np.mean(anomalies >= limit) > 0.25 and peak - usual > max(abs(limit) / 2, 4 * (high - usual)):
        limit = max(limit, (usual + peak) / 2)
    return anomalies >= min(limit, peak)
