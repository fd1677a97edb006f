"""Hold the rate that a threshold promises against the test images."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from oodlo.evaluation.calibration import Calibration
from oodlo.method import conformal
from oodlo.runs.ensemble import EnsemblePlan

_DEVIATIONS, _LEAST_GAP = 2.5, 0.01  # A rate is off if chance explains it badly, and the gap matters.
_CLASS_GAP, _CLASS_CHANCE = 0.15, 0.05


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
    chance = np.hypot(conformal.rate_deviation(tpr, len(calibration)), conformal.rate_deviation(tpr, len(accepted)))
    # With n images the threshold errs on the side of accepting, by up to 1 / (n + 1).
    gap = min(share - tpr, 0) + max(share - tpr - 1 / (len(calibration) + 1), 0)
    return {
        "promised": 100 * tpr,
        "deviation": 100 * conformal.rate_deviation(tpr, found.independent),
        "calibration_images": len(calibration),
        "accepted": 100 * share,
        "test_images": len(accepted),
        "holds": bool(abs(gap) <= max(_DEVIATIONS * chance, _LEAST_GAP)),
        "low_classes": {ensemble.dataset.classes[label]: own for label, own in _low_classes(accepted, labels).items()},
        "caught": {name: 100 * float(each.mean()) for name, each in flagged.items() if name != "id"},
    }


def _low_classes(accepted: np.ndarray, labels: np.ndarray) -> dict[int, float]:
    """Those that are accepted far less often than the rest, and by more than chance among so many classes."""
    present, low = np.unique(labels), {}
    for label in present if len(present) > 1 else ():
        own, usual = accepted[labels == label], min(accepted[labels != label].mean(), 0.99)
        if own.mean() < usual - _CLASS_GAP and stats.binom.cdf(own.sum(), len(own), usual) < _CLASS_CHANCE / len(
            present
        ):
            low[int(label)] = 100 * float(own.mean())
    return dict(sorted(low.items(), key=lambda item: item[1]))
