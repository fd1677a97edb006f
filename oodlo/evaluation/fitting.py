"""Fit a detector to an ensemble, and tune it. Only training and validation images are in reach here."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from oodlo.config.detector import DetectorSettings
from oodlo.data.images import balanced_sample, sample
from oodlo.detectors.building import build_detector
from oodlo.detectors.protocol import BaseDetector, scores_of
from oodlo.ensemble.outputs import OutputKind, Outputs
from oodlo.evaluation.cache import OutputCache, Shard, shards_of
from oodlo.evaluation.forecast import choose_parts, fold_scores, forecast_of
from oodlo.evaluation.sanity import check_networks, state_assumptions
from oodlo.method.metrics import ood_metrics
from oodlo.runs.folds import forecast_folds

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CachedFitData:
    """The `FitData` of a finished ensemble."""

    cache: OutputCache
    expected: Collection[OutputKind]
    _outputs_by_rows: dict[bytes, Outputs] = field(default_factory=dict)  # So that their `memo` is shared.

    @property
    def device(self) -> torch.device:
        return self.cache.compute.device

    def training(self, at_most: int | None = None, balanced: bool = False) -> Outputs:
        rows = self.cache.ensemble.split[0]
        labels, count = self.cache.ensemble.dataset.train.targets[rows], min(at_most or len(rows), len(rows))
        if (cap := self.cache.ensemble.settings.scoring.max_fit_images) and cap < count:
            count, balanced = cap, True
        return self._outputs(rows[balanced_sample(labels, count) if balanced else sample(len(rows), count)])

    def held_out(self) -> Outputs:
        return self._outputs(self.cache.ensemble.split[1])

    def _outputs(self, rows: np.ndarray) -> Outputs:
        outputs = self.cache.outputs(shards_of(self.cache.ensemble.dataset.train, rows), self.expected, labelled=True)
        return self._outputs_by_rows.setdefault(rows.tobytes(), outputs)


@dataclass(frozen=True)
class Fitted:
    """In `settings`, whatever was left to tune or to choose is filled in."""

    settings: DetectorSettings
    detector: BaseDetector
    forecast: dict[str, Any] | None


def fit_detector(cache: OutputCache, with_forecast: bool = False) -> Fitted:
    settings, forecast = cache.ensemble.settings, None
    state_assumptions(cache.ensemble, cache.members)
    chosen = _tune(cache) if settings.detector.tuned_keys else settings.detector
    folds = map(cache.for_fold, forecast_folds(cache.ensemble) if with_forecast or settings.chooses_parts else [])
    tested = [fold_scores(fold, fitted_to(chosen, fold)) for fold in folds]
    if settings.chooses_parts:
        options = chosen.options
        parts = {name: part for name, part in options["parts"].items() if part}
        guards = list(options.get("knees") or {})
        # With too few classes to test on, the first parts stand.
        best = tuple(name for name in parts if name not in guards)[: options["choose"]]
        best, forecast = choose_parts(tested, guards, options["choose"]) if tested else (best, None)
        kept = {
            key: {name: options[key][name] for name in (*best, *guards) if name in options[key]}
            for key in ("parts", "weights")
            if options.get(key)
        }
        chosen = chosen.model_copy(update=kept | {"choose": None})
    elif tested:
        forecast = forecast_of(tested)
    detector = fitted_to(chosen, cache)
    check_networks(cache, detector, cache.outputs(held_out_shards(cache, 1000), detector.reads, labelled=True))
    return Fitted(chosen, detector, forecast)


def held_out_shards(cache: OutputCache, at_most: int | None = None) -> list[Shard]:
    rows = cache.ensemble.split[1]
    return shards_of(cache.ensemble.dataset.train, rows[sample(len(rows), at_most or len(rows))])


def scores_on(detector: BaseDetector, cache: OutputCache, shards: list[Shard]) -> np.ndarray:
    cache.fill(shards, detector.reads)
    return np.concatenate([scores_of(detector, cache.outputs([shard], detector.reads)).numpy() for shard in shards])


def fitted_to(settings: DetectorSettings, cache: OutputCache) -> BaseDetector:
    detector = build_detector(settings)
    detector.fit(CachedFitData(cache, detector.reads))
    return detector


def _tune(cache: OutputCache) -> DetectorSettings:
    settings, validation_ood = cache.ensemble.settings, cache.ensemble.validation_ood
    assert validation_ood is not None
    candidates: list[DetectorSettings] = [*settings.detector.candidates(settings.tuning)]
    sets = held_out_shards(cache), shards_of(validation_ood)
    # All at once, so that the candidates share their passes.
    cache.fill([*sets[0], *sets[1]], [kind for each in candidates for kind in build_detector(each).reads])

    def fault(candidate: DetectorSettings) -> tuple[float, float]:
        detector, metric = fitted_to(candidate, cache), settings.tuning.metric
        metrics = ood_metrics(*(scores_on(detector, cache, shards) for shards in sets))
        return -metrics[metric] if metric == "auroc" else metrics[metric], -metrics["auroc"]

    best = min(candidates, key=fault)
    choices = (f"{key}={best.options[key]}" for key in settings.detector.tuned_keys)
    log.info("Tuning on the validation images chose %s.", " and ".join(choices))
    return best
