"""The one scoring loop. Tuning, forecasts, calibration, and the test, OOD and shifted sets all go through it."""

import numpy as np
import torch

from oodlo.data.images import ImageSet
from oodlo.detectors.base import BaseDetector, score_batch
from oodlo.features.output_cache import OutputCache, shards_of
from oodlo.method.perturbation import CLEAN
from oodlo.metrics.per_image import ImageResults
from oodlo.system.interruption import raise_if_interrupted


def score_images(
    detector: BaseDetector, cache: OutputCache, images: ImageSet, rows: np.ndarray | None = None
) -> ImageResults:
    """The results of a set, or of some `rows` of it. The networks run only for what the `cache` lacks."""
    shards = shards_of(images, rows)
    cache.fill(shards, [CLEAN, *detector.reads])
    parts = []
    for shard in shards:
        raise_if_interrupted()
        with torch.no_grad():
            batch = score_batch(detector, cache.outputs([shard], detector.reads))
        arrays = {name: tensor.cpu().numpy() for name, tensor in batch.items()}
        parts.append(ImageResults(**arrays, labels=None if images.labels is None else images.labels[shard.rows]))
    return ImageResults.joined(parts)
