"""Fit a detector to an ensemble, and tune it. Only training and validation images are in reach here."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from oodlo.config.detector import DetectorSettings
from oodlo.data.images import balanced_sample, sample
from oodlo.detectors.building import build_detector
from oodlo.detectors.protocol import BaseDetector, scores_of
from oodlo.ensemble.outputs import Outputs, Reading
from oodlo.evaluation.cache import OutputCache, Piece, pieces_of
from oodlo.method.metrics import ood_metrics

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CachedFitData:
    """The `FitData` of a finished ensemble."""

    cache: OutputCache
    expected: Collection[Reading]

    def training(self, at_most: int | None = None, balanced: bool = False) -> Outputs:
        rows = self.cache.ensemble.split[0]
        labels, count = self.cache.ensemble.dataset.train.targets[rows], at_most or len(rows)
        return self._outputs(rows[balanced_sample(labels, count) if balanced else sample(len(rows), count)])

    def held_out(self) -> Outputs:
        return self._outputs(self.cache.ensemble.split[1])

    def _outputs(self, rows: np.ndarray) -> Outputs:
        return self.cache.outputs(pieces_of(self.cache.ensemble.dataset.train, rows), self.expected, labelled=True)


def fit_detector(cache: OutputCache) -> tuple[DetectorSettings, BaseDetector]:
    """The ensemble's detector, and its settings with every `tuned` replaced by the value that was chosen."""
    settings = cache.ensemble.settings
    chosen = _tune(cache) if settings.detector.tuned_keys else settings.detector
    return chosen, _fitted(chosen, cache)


def held_out_pieces(cache: OutputCache) -> list[Piece]:
    return pieces_of(cache.ensemble.dataset.train, cache.ensemble.split[1])


def scores_on(detector: BaseDetector, cache: OutputCache, pieces: list[Piece]) -> np.ndarray:
    cache.fill(pieces, detector.reads)
    return np.concatenate([scores_of(detector, cache.outputs([piece], detector.reads)).numpy() for piece in pieces])


def _fitted(settings: DetectorSettings, cache: OutputCache) -> BaseDetector:
    detector = build_detector(settings)
    detector.fit(CachedFitData(cache, detector.reads))
    return detector


def _tune(cache: OutputCache) -> DetectorSettings:
    settings, validation_ood = cache.ensemble.settings, cache.ensemble.validation_ood
    assert validation_ood is not None
    candidates: list[DetectorSettings] = [*settings.detector.candidates(settings.tuning)]
    sets = held_out_pieces(cache), pieces_of(validation_ood)
    # All at once, so that the candidates share their passes.
    cache.fill([*sets[0], *sets[1]], [reading for each in candidates for reading in build_detector(each).reads])

    def fault(candidate: DetectorSettings) -> tuple[float, float]:
        detector, metric = _fitted(candidate, cache), settings.tuning.metric
        metrics = ood_metrics(*(scores_on(detector, cache, pieces) for pieces in sets))
        return -metrics[metric] if metric == "auroc" else metrics[metric], -metrics["auroc"]

    best = min(candidates, key=fault)
    choices = (f"{key}={best.options[key]}" for key in settings.detector.tuned_keys)
    log.info("The validation images choose %s.", " and ".join(choices))
    return best
