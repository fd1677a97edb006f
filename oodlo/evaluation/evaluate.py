"""One evaluation: fit the detector, run the test loop, and make the record of it."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from oodlo.code_digests import source_digest, source_digests
from oodlo.config.detector import DetectorSettings
from oodlo.detectors.building import build_detector
from oodlo.evaluation.acceptance import acceptance
from oodlo.evaluation.cache import OutputCache, pieces_of
from oodlo.evaluation.calibration import Calibrator
from oodlo.evaluation.fitting import fit_detector, held_out_pieces
from oodlo.evaluation.loop import run_test_loop
from oodlo.evaluation.mistakes import training_sheet, worst_mistakes
from oodlo.evaluation.plan import EvaluationPlan, stamp
from oodlo.method.metrics import METRICS, aupr_by_count, ood_metrics
from oodlo.method.perturbation import CLEAN
from oodlo.runs.ensemble import versions
from oodlo.runs.store import FORMAT
from oodlo.runs.tracker import Tracker

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    """The contents of results.json, scores.npz, predictions.npz and mistakes.npz."""

    results: dict[str, Any]
    scores: dict[str, np.ndarray]
    predictions: dict[str, np.ndarray]
    mistakes: dict[str, np.ndarray]


def evaluate(
    plan: EvaluationPlan, tracker: Tracker, siblings: Iterable[DetectorSettings] = (), rank: int = 0
) -> Evaluation | None:
    """Score the plan's sets.

    Args:
        siblings: detectors that later jobs will try on the same sets. What they read is cached now, while
            the gradients are at hand.
        rank: the device of this process. Processes after the first only help to fill the cache.
    """
    ensemble, settings = plan.ensemble, plan.ensemble.settings
    cache = OutputCache(ensemble, rank)
    fitted = fit_detector(cache, with_forecast=True)
    detector, held_out = fitted.detector, held_out_pieces(cache, settings.scoring.max_images)
    sets = {name: pieces_of(images) for name, images in plan.sets.items()}
    later = [reading for each in siblings if not each.tuned_keys for reading in build_detector(each).reads]
    cache.fill([piece for pieces in (*sets.values(), held_out) for piece in pieces], [CLEAN, *detector.reads], later)
    if rank > 0:
        return None
    members = cache.members
    _warn_of_changed_code(members)

    callback, classes = run_test_loop(cache, detector, sets, tracker)
    scores, ood = callback.scores, callback.results["ood"]
    if settings.checkpoint.path:
        _warn_of_guessing(callback.results["accuracy"], len(ensemble.dataset.classes))
    calibration = Calibrator(cache, fitted, settings.scoring.max_images).calibration(cache)
    own, validation = calibration.scores[: calibration.held_out], settings.ood.validation
    results = {
        "format": FORMAT,
        "accuracy": callback.results["accuracy"],
        "ood": ood,
        "mean": _mean([metrics for name, metrics in ood.items() if name != settings.ood.validation]),
        "by_count": {name: aupr_by_count(scores["id"], scores[name]) for name in ood},
        "held_out": None if validation is None else ood_metrics(own, scores[validation]),
        "tuned": {key: fitted.settings.options[key] for key in settings.detector.tuned_keys},
        "acceptance": acceptance(ensemble, calibration, scores, plan.sets["id"].targets),
        "forecast": fitted.forecast,
        "sets": plan.facts,
        "ensemble": ensemble.folder.path.name,
        "identity": ensemble.identity,
        "classes": list(ensemble.dataset.classes),
        "training_images": len(ensemble.split[0]),
        "validation_images": len(ensemble.split[1]),
        "members": members,
        "device": cache.compute.device.type,
        "precision": cache.compute.precision,
        "versions": versions(),
        "stamp": stamp(settings, members),
        "config": settings.plain(),
    }
    predictions = {"classes": classes["id"], "labels": plan.sets["id"].targets}
    return Evaluation(
        results,
        scores,
        predictions,
        worst_mistakes(plan.sets, scores, classes) | training_sheet(ensemble.dataset.train),
    )


def _mean(sets: list[Mapping[str, float]]) -> dict[str, float]:
    return {key: fmean(metrics[key] for metrics in sets) for key in METRICS} if sets else {}


def _warn_of_guessing(accuracy: float, class_count: int) -> None:
    if accuracy < min(200 / class_count, 50 + 50 / class_count):
        log.warning(
            "The checkpoint's accuracy is %.1f%%, hardly more than guessing. Check that it is for this data, "
            "that checkpoint.mean and checkpoint.deviation are those of its training, and the order of its classes "
            "(checkpoint.classes).",
            accuracy,
        )


def _warn_of_changed_code(members: list[dict[str, Any]]) -> None:
    recorded = {pair for member in members for pair in member["own_code"].items()}
    # The first release recorded the defining file alone.
    changed = {name for name, digest in recorded if digest not in (source_digest(name), *source_digests(name)[:1])}
    for target in sorted(changed):
        log.warning(
            "The code of %s has changed since these members were trained. If its behaviour has "
            "changed too, give it a new name or a new setting, so that a new ensemble is trained.",
            target,
        )
