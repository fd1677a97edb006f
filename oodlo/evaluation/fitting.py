"""Fit one of our own detectors to an ensemble. Only training and validation images are in reach here."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from oodlo.data.images import ImageSet, sample
from oodlo.data.spill import select
from oodlo.detection.scorer import perturbation_of, score_of
from oodlo.detector_settings import DetectorSettings
from oodlo.evaluation.logits import FEATURES, Entry, LogitCache, entries_of
from oodlo.method.features import FeatureTerm
from oodlo.method.metrics import ood_metrics
from oodlo.method.scores import ensemble_score
from oodlo.runs.experiment import Experiment

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FittedDetector:
    """`settings` has the chosen ε and T. Fill the cache with `entries` before asking for scores."""

    settings: DetectorSettings
    cache: LogitCache
    term: FeatureTerm | None = None

    @property
    def entries(self) -> list[Entry]:
        return entries_of(self.settings)

    def scores(self, images: ImageSet) -> np.ndarray:
        scores, features = self.logit_scores(images), self.settings.features
        if self.term and features:
            scores = self.term.combine(scores, self.cache.features(images), features.weight, features.knee)
        return scores.numpy()

    def logit_scores(self, images: ImageSet) -> Tensor:
        rule = self.settings.rule
        logits = self.cache.logits(images, perturbation_of(rule))
        return ensemble_score(logits, self.cache.experiment.kept, score_of(rule), rule.temperature)


def fit_detector(settings: DetectorSettings, cache: LogitCache) -> FittedDetector:
    """ε and T are chosen for the score as it will be used, with its feature term."""
    experiment = cache.experiment
    if not (settings.is_tuned or settings.features):
        return FittedDetector(settings, cache)
    held_out = held_out_images(experiment)
    candidates = [FittedDetector(each, cache) for each in settings.candidates(experiment.settings.tuning)]
    entries = [entry for candidate in candidates for entry in candidate.entries]
    cache.fill([held_out], entries)
    if settings.features:
        rows = experiment.split[0][sample(len(experiment.split[0]), settings.features.fit_images)]
        training = select(experiment.dataset.train, rows, experiment.settings.paths.cache)
        cache.fill([training], [FEATURES])
        term = FeatureTerm.fit(cache.features(training), cache.features(held_out), candidates[0].logit_scores(held_out))
        candidates = [replace(each, term=term.rescaled(each.logit_scores(held_out))) for each in candidates]
    if not settings.is_tuned:
        return candidates[0]

    outside, metric = experiment.validation_ood, experiment.settings.tuning.metric
    assert outside is not None
    cache.fill([outside], entries)

    def fault(candidate: FittedDetector) -> tuple[float, float]:
        metrics = ood_metrics(candidate.scores(held_out), candidate.scores(outside))
        return -metrics[metric] if metric == "auroc" else metrics[metric], -metrics["auroc"]

    best = min(candidates, key=fault)
    log.info("The validation images choose ε=%s and T=%s.", best.settings.epsilon, best.settings.temperature)
    return best


def held_out_images(experiment: Experiment) -> ImageSet:
    """The ID validation images, which no member was trained on."""
    return select(experiment.dataset.train, experiment.split[1], experiment.settings.paths.cache)
