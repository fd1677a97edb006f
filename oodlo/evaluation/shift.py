"""Covariate shift: known classes that look different, which a detector should accept and classify."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from oodlo.data.images import ImageSet
from oodlo.detectors.protocol import BaseDetector, verdicts
from oodlo.evaluation.cache import OutputCache, shards_of
from oodlo.method import conformal
from oodlo.method.metrics import Metrics, measure
from oodlo.method.results import ImageResults, SetPair


def judged_set(cache: OutputCache, detector: BaseDetector, images: ImageSet) -> ImageResults:
    with torch.no_grad():
        parts = [verdicts(detector, cache.outputs([shard], detector.reads)) for shard in shards_of(images)]
    arrays = {name: torch.cat([part[name] for part in parts]).numpy() for name in parts[0]}
    return ImageResults(**arrays, labels=images.targets)


def shift_metrics(
    test: ImageResults,
    shifted: Mapping[str, ImageResults],
    ood: Mapping[str, ImageResults],
    calibration: np.ndarray,
    tpr: float,
    metrics: Metrics,
) -> dict[str, Any]:
    """`shifted` and `full_spectrum` in results.json. As in OpenOOD, the latter pools all images of known classes."""
    if not shifted:
        return {}
    by_set = {name: measure(metrics.inside, own) for name, own in shifted.items()}
    if len(calibration) >= conformal.images_needed(tpr):
        for name, own in shifted.items():
            by_set[name]["accepted"] = 100 - 100 * conformal.share_flagged(own.scores, np.sort(calibration), tpr)
    known = ImageResults.joined([test, *shifted.values()])
    full_spectrum = {name: measure(metrics.ood, SetPair(known, own)) for name, own in ood.items()}
    return {"shifted": by_set, "full_spectrum": full_spectrum}
