"""Algorithm 2 over the test sets: from cached logits to scores, metrics and the record of both."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from oodlo.components import source_digest
from oodlo.detector_settings import DetectorSettings
from oodlo.evaluation.external import ExternalDetector
from oodlo.evaluation.fitting import FittedDetector, fit_detector
from oodlo.evaluation.logits import LogitCache, entries_of
from oodlo.evaluation.mistakes import worst_mistakes
from oodlo.evaluation.plan import EvaluationPlan, stamp
from oodlo.method.metrics import METRICS, ood_metrics
from oodlo.method.perturbation import CLEAN
from oodlo.method.scores import class_vote
from oodlo.runs.experiment import versions
from oodlo.runs.store import FORMAT
from oodlo.sections import Component

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    """The contents of results.json, scores.npz, predictions.npz and mistakes.npz."""

    results: dict[str, Any]
    scores: dict[str, np.ndarray]
    predictions: dict[str, np.ndarray]
    mistakes: dict[str, np.ndarray]


def evaluate(
    plan: EvaluationPlan, siblings: Iterable[DetectorSettings | Component] = (), rank: int = 0
) -> Evaluation | None:
    """Score the plan's sets.

    Args:
        siblings: detectors that later jobs will try on the same sets. Their logits are cached now, while
            the gradients are at hand.
        rank: the device of this process. Processes after the first only help to fill the cache.
    """
    experiment, settings = plan.experiment, plan.experiment.settings
    cache, asked = LogitCache(experiment, rank), settings.detector
    detector = fit_detector(asked, cache) if isinstance(asked, DetectorSettings) else ExternalDetector(asked, cache)
    later = [entry for sibling in siblings for entry in entries_of(sibling)]
    cache.fill(plan.sets.values(), [CLEAN, *detector.entries], later)
    if rank > 0:
        return None
    members = cache.members
    _warn_of_changed_code(members)

    scores = {name: detector.scores(images) for name, images in plan.sets.items()}
    classes = {
        name: class_vote(cache.logits(images, CLEAN), experiment.kept, len(experiment.dataset.classes))
        .argmax(1)
        .numpy()
        for name, images in plan.sets.items()
    }
    labels = plan.sets["id"].targets
    ood = {name: ood_metrics(scores["id"], scores[name]) for name in scores if name != "id"}
    results = {
        "format": FORMAT,
        "accuracy": 100 * float(np.mean(classes["id"] == labels)),
        "ood": ood,
        "mean": _mean([metrics for name, metrics in ood.items() if name != settings.ood.validation]),
        "tuned": _tuned(asked, detector),
        "sets": plan.facts,
        "ensemble": experiment.folder.path.name,
        "identity": experiment.identity,
        "classes": list(experiment.dataset.classes),
        "training_images": len(experiment.split[0]),
        "validation_images": len(experiment.split[1]),
        "members": members,
        "device": cache.compute.device.type,
        "precision": cache.compute.precision,
        "versions": versions(),
        "stamp": stamp(settings, members),
        "config": settings.plain(),
    }
    predictions = {"classes": classes["id"], "labels": labels}
    return Evaluation(results, scores, predictions, worst_mistakes(plan.sets, scores, classes))


def _mean(sets: list[Mapping[str, float]]) -> dict[str, float]:
    return {key: fmean(metrics[key] for metrics in sets) for key in METRICS} if sets else {}


def _tuned(asked: DetectorSettings | Component, detector: FittedDetector | ExternalDetector) -> dict[str, float]:
    """The values that the validation images chose."""
    if not isinstance(detector, FittedDetector):
        return {}
    return {
        key: getattr(detector.settings, key) for key in ("epsilon", "temperature") if getattr(asked, key) == "tuned"
    }


def _warn_of_changed_code(members: list[dict[str, Any]]) -> None:
    recorded = {pair for member in members for pair in member["own_code"].items()}
    for target in sorted({target for target, digest in recorded if digest != source_digest(target)}):
        log.warning(
            "The file that defines %s has changed since these members were trained. If its behaviour has "
            "changed too, give it a new name or a new setting, so that a new ensemble is trained.",
            target,
        )
