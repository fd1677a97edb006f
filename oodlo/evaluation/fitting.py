"""Fit a detector to an ensemble, and tune it. Only training and validation images are in reach here."""

import logging
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from oodlo.data.images import ImageSet, balanced_sample, sample
from oodlo.detectors.base import BaseDetector
from oodlo.detectors.factory import build_detector
from oodlo.detectors.spec import DetectorSettings, TuningSettings
from oodlo.errors import OodloError
from oodlo.evaluation.scoring import score_images
from oodlo.features.output_cache import OutputCache, Shard, shards_of
from oodlo.features.outputs import OutputKind, Outputs
from oodlo.method.perturbation import CLEAN
from oodlo.metrics.definitions import OOD_METRICS, ood_metrics

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CachedFitData:
    """The `FitData` of a trained ensemble. It gives at most `max_images` training images, whatever is asked for."""

    cache: OutputCache
    expected: Collection[OutputKind]
    max_images: int | None = None
    _outputs_by_rows: dict[bytes, Outputs] = field(default_factory=dict)  # So that their `memo` is shared.

    @property
    def device(self) -> torch.device:
        return self.cache.compute.device

    def training(self, at_most: int | None = None, balanced: bool = False) -> Outputs:
        return self._outputs(self.training_rows(at_most, balanced))

    def training_rows(self, at_most: int | None, balanced: bool) -> np.ndarray:
        rows = self.cache.ensemble.training_rows
        count = min(at_most or len(rows), len(rows))
        if self.max_images and self.max_images < count:
            count = self.max_images
            balanced = True
        labels = self.cache.ensemble.dataset.train.targets[rows]
        chosen = balanced_sample(labels, count) if balanced else sample(len(rows), count)
        return rows[chosen]

    def held_out(self) -> Outputs:
        return self._outputs(self.cache.ensemble.held_out_rows)

    def _outputs(self, rows: np.ndarray) -> Outputs:
        outputs = self.cache.outputs(shards_of(self.cache.ensemble.dataset.train, rows), self.expected, labelled=True)
        return self._outputs_by_rows.setdefault(rows.tobytes(), outputs)


@dataclass(frozen=True)
class Fitted:
    """In `settings`, whatever was left to tune is filled in. `max_images` is that of its fitting."""

    settings: DetectorSettings
    detector: BaseDetector
    forecast: dict[str, Any] | None = None
    max_images: int | None = None


def fitted_to(settings: DetectorSettings, cache: OutputCache, max_images: int | None = None) -> BaseDetector:
    detector = build_detector(settings)
    detector.fit(CachedFitData(cache, detector.reads, max_images))
    return detector


def fitting_shards(detector: BaseDetector, cache: OutputCache, max_images: int | None = None) -> list[Shard]:
    """The training images that its `fit` first asks for. The fit is broken off there."""
    try:
        detector.fit(_AskOnly(cache, detector.reads, max_images))
    except _Asked as asked:
        return shards_of(cache.ensemble.dataset.train, asked.args[0])
    return []


class _Asked(BaseException):
    """It has the rows that were asked for."""


class _AskOnly(CachedFitData):
    def _outputs(self, rows: np.ndarray) -> Outputs:
        raise _Asked(rows)


def tune_detector(
    cache: OutputCache,
    settings: DetectorSettings,
    tuning: TuningSettings,
    validation_ood: ImageSet,
    max_images: int | None = None,
) -> DetectorSettings:
    """The values that best tell the held-out images from the validation OOD set. A tie goes to the higher AUROC."""
    candidates: list[DetectorSettings] = [*settings.candidates(tuning)]
    shards = [*held_out_shards(cache), *shards_of(validation_ood)]
    # All at once, so that the candidates share their passes.
    cache.fill(shards, [CLEAN, *(kind for each in candidates for kind in build_detector(each).reads)])
    sign = 1 if OOD_METRICS[tuning.metric].higher_is_better else -1

    def merit(candidate: DetectorSettings) -> tuple[float, float]:
        try:
            detector = fitted_to(candidate, cache, max_images)
            inside = score_images(detector, cache, cache.ensemble.dataset.train, cache.ensemble.held_out_rows)
        except OodloError as error:  # Such as a k beyond the number of images. If all fail, fitting the first says why.
            log.info("Tuning passes over one of its values. %s", error)
            return -math.inf, 0
        metrics = ood_metrics(inside.scores, score_images(detector, cache, validation_ood).scores)
        return sign * metrics[tuning.metric], metrics["auroc"]

    best = max(candidates, key=merit)
    choices = (f"{key}={best.options[key]}" for key in settings.tuned_keys)
    log.info("Tuning on the validation images chose %s.", " and ".join(choices))
    return best


def held_out_shards(cache: OutputCache, at_most: int | None = None) -> list[Shard]:
    rows = cache.ensemble.held_out_rows
    return shards_of(cache.ensemble.dataset.train, rows[sample(len(rows), at_most or len(rows))])
