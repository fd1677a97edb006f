"""The in-distribution scores that set a threshold, and what that threshold accepts of the test images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from oodlo.detectors.base import votes_of
from oodlo.features.outputs import Outputs
from oodlo.metrics import conformal
from oodlo.metrics.per_image import ImageResults

# A rate is off if sampling error does not explain the gap, and it matters.
_STANDARD_ERRORS = 2.5
_LEAST_GAP = 0.01
_CLASS_GAP = 0.15
_CLASS_CHANCE = 0.05


@dataclass(frozen=True)
class Calibration:
    """The `images` that set the threshold, which are worth `independent` ones, and the ensemble's own `held_out`."""

    images: ImageResults
    held_out: ImageResults
    independent: float

    @property
    def scores(self) -> np.ndarray:
        return self.images.scores


def seems_trained_on(outputs: Outputs) -> bool:
    """Whether the networks know these labelled images well enough to have learnt them by heart.

    That takes less than half the cross-entropy of a guess from the classes' shares.
    """
    labels = np.asarray(outputs.labels)
    chances = votes_of(outputs).numpy()[np.arange(len(labels)), labels]
    return bool(-np.log(chances.clip(1e-3)).mean() < stats.entropy(np.bincount(labels)) / 2)


def acceptance(
    calibrated: Calibration, tpr: float, test: ImageResults, classes: Sequence[str], ood: Mapping[str, np.ndarray]
) -> dict[str, Any] | None:
    """`acceptance` in results.json, in percent. None if the held-out images are too few to set a threshold.

    `test` has the scores and labels of the test images, and `ood` the scores of any OOD sets.
    """
    calibration = np.sort(calibrated.scores)
    if len(calibration) < conformal.images_needed(tpr):
        return None

    def flagged(scores: np.ndarray) -> np.ndarray:
        return conformal.is_ood(conformal.p_values(scores, calibration), tpr)

    assert test.labels is not None
    rejected = flagged(test.scores)
    share = 1 - float(rejected.mean())
    chance = np.hypot(
        conformal.tpr_standard_deviation(tpr, len(calibration)), conformal.tpr_standard_deviation(tpr, len(test))
    )
    # With n images the threshold errs on the side of accepting, by up to 1 / (n + 1).
    gap = min(share - tpr, 0) + max(share - tpr - 1 / (len(calibration) + 1), 0)
    return {
        "promised": 100 * tpr,
        "deviation": 100 * conformal.tpr_standard_deviation(tpr, calibrated.independent),
        "calibration_images": len(calibration),
        "accepted": 100 * share,
        "test_images": len(test),
        "holds": bool(abs(gap) <= max(_STANDARD_ERRORS * chance, _LEAST_GAP)),
        "low_classes": {classes[label]: own for label, own in _low_classes(~rejected, test.labels).items()},
        "caught": {name: 100 * float(flagged(scores).mean()) for name, scores in ood.items()},
        "thresholds": [
            _at_rate(rate, calibration, test.scores, ood)
            for rate in conformal.USUAL_RATES
            if len(calibration) >= conformal.images_needed(rate)
        ],
    }


def _at_rate(tpr: float, calibration: np.ndarray, known: np.ndarray, ood: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {
        "promised": 100 * tpr,
        "accepted": 100 - 100 * conformal.share_flagged(known, calibration, tpr),
        "caught": {name: 100 * conformal.share_flagged(scores, calibration, tpr) for name, scores in ood.items()},
    }


def _low_classes(accepted: np.ndarray, labels: np.ndarray) -> dict[int, float]:
    """Those that are accepted far less often than the rest, and by more than chance among so many classes."""
    present = np.unique(labels)
    low = {}
    if len(present) < 2:
        return {}
    for label in present:
        own = accepted[labels == label]
        usual = min(accepted[labels != label].mean(), 0.99)
        chance = stats.binom.cdf(own.sum(), len(own), usual)
        if own.mean() < usual - _CLASS_GAP and chance < _CLASS_CHANCE / len(present):
            low[int(label)] = 100 * float(own.mean())
    return dict(sorted(low.items(), key=lambda item: item[1]))
