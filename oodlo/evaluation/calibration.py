"""The in-distribution scores that set a threshold, and what that threshold accepts of the test images."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from oodlo.data.images import sample
from oodlo.data.splits import effective_count
from oodlo.detectors.protocol import BaseDetector
from oodlo.evaluation.cache import OutputCache, shards_of
from oodlo.evaluation.fitting import Fitted, fitted_to, scores_on
from oodlo.method import conformal
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.folds import calibration_folds

_STANDARD_ERRORS, _LEAST_GAP = 2.5, 0.01  # A rate is off if sampling error does not explain the gap, and it matters.
_CLASS_GAP, _CLASS_CHANCE = 0.15, 0.05


@dataclass(frozen=True)
class Calibration:
    """`scores` begins with the ensemble's own `held_out` images. They are all worth `independent` images."""

    scores: np.ndarray
    held_out: int
    independent: float


class Calibrator:
    """Scores the held-out images, and has each calibration fold score the images that it has set aside."""

    def __init__(self, cache: OutputCache, fitted: Fitted, at_most: int | None = None) -> None:
        rows = cache.ensemble.split[1]
        self._judges: list[tuple[EnsemblePlan, BaseDetector, np.ndarray]] = [
            (cache.ensemble, fitted.detector, rows[sample(len(rows), at_most or len(rows))])
        ]
        for fold in calibration_folds(cache.ensemble):
            self._judges.append((fold, fitted_to(fitted.settings, cache.for_fold(fold)), np.array(fold.set_aside)))

    def calibration(self, cache: OutputCache) -> Calibration:
        """On the device and in the precision of the ensemble's `cache`."""
        dataset = cache.ensemble.dataset
        scores = []
        for plan, detector, rows in self._judges:
            own = cache.for_fold(plan) if plan.parent else cache
            scores.append(scores_on(detector, own, shards_of(dataset.train, rows)))
        rows = np.concatenate([own for _, _, own in self._judges])
        independent = len(rows) if dataset.scenes is None else effective_count(dataset.scenes[rows])
        return Calibration(np.concatenate(scores), len(scores[0]), independent)


def acceptance(
    ensemble: EnsemblePlan, found: Calibration, scores: Mapping[str, np.ndarray], labels: np.ndarray
) -> dict[str, Any] | None:
    """`acceptance` in results.json, in percent. None if the held-out images are too few to set a threshold.

    `scores` has the test images' under `id`, and perhaps some OOD sets'.
    """
    tpr, calibration = ensemble.settings.rate, found.scores
    if len(calibration) < conformal.images_needed(tpr):
        return None
    flagged = {
        name: conformal.is_ood(conformal.p_values(each, np.sort(calibration)), tpr) for name, each in scores.items()
    }
    accepted, share = ~flagged["id"], 1 - float(flagged["id"].mean())
    chance = np.hypot(
        conformal.tpr_standard_deviation(tpr, len(calibration)), conformal.tpr_standard_deviation(tpr, len(accepted))
    )
    # With n images the threshold errs on the side of accepting, by up to 1 / (n + 1).
    gap = min(share - tpr, 0) + max(share - tpr - 1 / (len(calibration) + 1), 0)
    return {
        "promised": 100 * tpr,
        "deviation": 100 * conformal.tpr_standard_deviation(tpr, found.independent),
        "calibration_images": len(calibration),
        "accepted": 100 * share,
        "test_images": len(accepted),
        "holds": bool(abs(gap) <= max(_STANDARD_ERRORS * chance, _LEAST_GAP)),
        "low_classes": {ensemble.dataset.classes[label]: own for label, own in _low_classes(accepted, labels).items()},
        "caught": {name: 100 * float(each.mean()) for name, each in flagged.items() if name != "id"},
    }


def _low_classes(accepted: np.ndarray, labels: np.ndarray) -> dict[int, float]:
    """Those that are accepted far less often than the rest, and by more than chance among so many classes."""
    present, low = np.unique(labels), {}
    if len(present) < 2:
        return {}
    for label in present:
        own, usual = accepted[labels == label], min(accepted[labels != label].mean(), 0.99)
        chance = stats.binom.cdf(own.sum(), len(own), usual)
        if own.mean() < usual - _CLASS_GAP and chance < _CLASS_CHANCE / len(present):
            low[int(label)] = 100 * float(own.mean())
    return dict(sorted(low.items(), key=lambda item: item[1]))
