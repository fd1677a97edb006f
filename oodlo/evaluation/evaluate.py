"""From each image's results to the figures and the arrays that an evaluation stores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from oodlo.data.roles import ID, EvaluationSet, Role, named
from oodlo.ensemble.trained import TrainedEnsemble
from oodlo.evaluation.calibration import Calibration, acceptance
from oodlo.evaluation.defects import defect_metrics
from oodlo.evaluation.examples import examples, training_sheet
from oodlo.method import conformal
from oodlo.method.anomaly_maps import colour_range
from oodlo.method.metrics import Metrics, measure, measure_sets, ood_metrics
from oodlo.method.results import ImageResults, SetPair
from oodlo.method.roc import aupr_by_count


@dataclass(frozen=True)
class Evaluation:
    """Each set's `images`, the figures of results.json, and the contents of predictions.npz and mistakes.npz."""

    images: dict[str, ImageResults]
    results: dict[str, Any]
    predictions: dict[str, np.ndarray]
    mistakes: dict[str, np.ndarray]

    @property
    def scores(self) -> dict[str, np.ndarray]:
        """The contents of scores.npz."""
        return {name: own.scores for name, own in self.images.items()}


def evaluation_of(
    ensemble: TrainedEnsemble,
    sets: Mapping[str, EvaluationSet],
    scored: dict[str, ImageResults],
    calibration: Calibration,
    tpr: float,
    metrics: Metrics,
) -> Evaluation:
    """`scored` has the results of each of the `sets`. The in-distribution one is under the name `ID`."""
    test = scored[ID]
    shifted = {name: scored[name] for name in named(sets, Role.SHIFTED)}
    ood = {name: own for name, own in scored.items() if name != ID and name not in shifted}
    unshifted = {name: sets[name] for name in (ID, *ood)}
    held_out = None
    for name in named(sets, Role.VALIDATION_OOD):
        held_out = ood_metrics(calibration.held_out.scores, scored[name].scores)
    results = measure_sets(test, ood, metrics)
    ood_scores = {name: own.scores for name, own in ood.items()}
    results |= {
        "mean": mean_figures([results["ood"][name] for name in named(sets, Role.OOD)]),
        "by_count": {name: aupr_by_count(test.scores, own) for name, own in ood_scores.items()},
        "held_out": held_out,
        "acceptance": acceptance(calibration, tpr, test, ensemble.dataset.classes, ood_scores),
        "defects": defect_metrics(unshifted, scored),
        "sets": {name: each.facts for name, each in sets.items()},
        "classes": list(ensemble.dataset.classes),
        "training_images": len(ensemble.training_rows),
        "validation_images": len(ensemble.held_out_rows),
    }
    results |= _shift_metrics(test, shifted, ood, calibration.scores, tpr, metrics)
    predictions = _predictions(test) | {"held_out_correct": np.asarray(calibration.held_out.correct)}
    for name, own in shifted.items():
        predictions |= {f"{kind}:{name}": array for kind, array in _predictions(own).items()}
    mistakes = examples(unshifted, scored) | training_sheet(ensemble)
    if test.maps is not None:
        mistakes["map_range"] = np.array(colour_range(calibration.scores))
    return Evaluation(scored, results, predictions, mistakes)


def mean_figures(sets: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The mean of each metric that all of some sets have."""
    means = {}
    for key in next(iter(sets), {}):
        if all(key in metrics for metrics in sets):
            means[key] = fmean(metrics[key] for metrics in sets)
    return means


def _predictions(results: ImageResults) -> dict[str, np.ndarray]:
    return {name: array for name, array in results.arrays().items() if name not in ("scores", "maps")}


def _shift_metrics(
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
