"""Evaluate a fitted detector on some test sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from oodlo.data.roles import ID, EvaluationSet, Role, named
from oodlo.detectors.protocol import votes_of
from oodlo.evaluation.cache import OutputCache, shards_of
from oodlo.evaluation.calibration import Calibration, acceptance
from oodlo.evaluation.defects import defect_metrics
from oodlo.evaluation.examples import examples, training_sheet
from oodlo.evaluation.fitting import Fitted
from oodlo.evaluation.loop import Observers, run_test_loop
from oodlo.evaluation.shift import judged_set, shift_metrics
from oodlo.method.anomaly_maps import colour_range
from oodlo.method.conformal import DEFAULT_TPR
from oodlo.method.metrics import Metrics, ood_metrics
from oodlo.method.roc import aupr_by_count


@dataclass(frozen=True)
class Evaluation:
    """The figures of results.json, and the contents of scores.npz, predictions.npz and mistakes.npz."""

    results: dict[str, Any]
    scores: dict[str, np.ndarray]
    predictions: dict[str, np.ndarray]
    mistakes: dict[str, np.ndarray]


def evaluate(
    cache: OutputCache,
    fitted: Fitted,
    calibration: Calibration,
    sets: Mapping[str, EvaluationSet],
    tpr: float = DEFAULT_TPR,
    observers: Observers | None = None,
    metrics: Metrics | None = None,
) -> Evaluation:
    """The first of the `sets` is the in-distribution one, under the name `ID`."""
    ensemble = cache.ensemble
    metrics = metrics or Metrics()
    facts = {name: each.facts for name, each in sets.items()}
    shifted = {name: judged_set(cache, fitted.detector, sets[name].images) for name in named(sets, Role.SHIFTED)}
    sets = {name: each for name, each in sets.items() if name not in shifted}
    tested = run_test_loop(cache, fitted.detector, sets, observers or Observers(), metrics)
    test = tested.images[ID]
    scores = {name: each.scores for name, each in tested.images.items()}
    ood_scores = {name: scores[name] for name in tested.metrics["ood"]}
    held_out = None
    for name in named(sets, Role.VALIDATION_OOD):
        held_out = ood_metrics(calibration.scores[: len(calibration.held_out_rows)], scores[name])
    results = tested.metrics | {
        "mean": _mean([tested.metrics["ood"][name] for name in named(sets, Role.OOD)]),
        "by_count": {name: aupr_by_count(test.scores, own) for name, own in ood_scores.items()},
        "held_out": held_out,
        "acceptance": acceptance(calibration, tpr, test, ensemble.dataset.classes, ood_scores),
        "forecast": fitted.forecast,
        "defects": defect_metrics(sets, tested),
        "sets": facts,
        "classes": list(ensemble.dataset.classes),
        "training_images": len(ensemble.training_rows),
        "validation_images": len(ensemble.held_out_rows),
        "device": cache.compute.device.type,
        "precision": cache.compute.precision,
    }
    ood = {name: tested.images[name] for name in ood_scores}
    results |= shift_metrics(test, shifted, ood, calibration.scores, tpr, metrics)
    predictions = {name: array for name, array in test.arrays().items() if name != "scores"}
    predictions["held_out_correct"] = _are_correct(cache, calibration.held_out_rows)
    for name, own in shifted.items():
        scores[name] = own.scores
        predictions |= {f"{kind}:{name}": array for kind, array in own.arrays().items() if kind != "scores"}
    pictures = examples(sets, tested) | training_sheet(ensemble)
    if tested.maps:
        pictures["map_range"] = np.array(colour_range(calibration.scores))
    return Evaluation(results, scores, predictions, pictures)


def _mean(sets: Sequence[Mapping[str, float]]) -> dict[str, float]:
    means = {}
    for key in next(iter(sets), {}):
        if all(key in metrics for metrics in sets):
            means[key] = fmean(metrics[key] for metrics in sets)
    return means


def _are_correct(cache: OutputCache, rows: np.ndarray) -> np.ndarray:
    outputs = cache.outputs(shards_of(cache.ensemble.dataset.train, rows), labelled=True)
    return votes_of(outputs).argmax(dim=1).numpy() == np.asarray(outputs.labels)
