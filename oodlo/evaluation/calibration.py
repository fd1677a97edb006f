"""The in-distribution scores that set a threshold, and what that threshold accepts of the test images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from oodlo.data.images import sample
from oodlo.data.splits import effective_count
from oodlo.ensemble.trained import TrainedEnsemble
from oodlo.evaluation.cache import OutputCache, scores_on, shards_of
from oodlo.evaluation.fitting import Fitted, fitted_to
from oodlo.method import conformal
from oodlo.method.results import ImageResults

# A rate is off if sampling error does not explain the gap, and it matters.
_STANDARD_ERRORS = 2.5
_LEAST_GAP = 0.01
_CLASS_GAP = 0.15
_CLASS_CHANCE = 0.05


@dataclass(frozen=True)
class Calibration:
    """`scores` begins with those of the ensemble's own `held_out_rows`. They are all worth `independent` images."""

    scores: np.ndarray
    held_out_rows: np.ndarray
    independent: float


class Calibrator:
    """Scores the held-out images, and has each of the `folds` score the images that it was trained without."""

    def __init__(
        self, cache: OutputCache, fitted: Fitted, folds: Sequence[TrainedEnsemble] = (), at_most: int | None = None
    ) -> None:
        rows = cache.ensemble.held_out_rows
        self._held_out = rows[sample(len(rows), at_most or len(rows))]
        self._detector = fitted.detector
        self._folds = {fold: fitted_to(fitted.settings, cache.for_fold(fold), fitted.max_images) for fold in folds}

    def calibration(self, cache: OutputCache) -> Calibration:
        """On the device and in the precision of the ensemble's `cache`."""
        dataset = cache.ensemble.dataset
        scores = [scores_on(self._detector, cache, shards_of(dataset.train, self._held_out))]
        for fold, detector in self._folds.items():
            scores.append(scores_on(detector, cache.for_fold(fold), shards_of(dataset.train, fold.unseen_rows)))
        rows = np.concatenate([self._held_out, *(fold.unseen_rows for fold in self._folds)])
        independent = len(rows) if dataset.scenes is None else effective_count(dataset.scenes[rows])
        return Calibration(np.concatenate(scores), self._held_out, independent)


def acceptance(
    found: Calibration, tpr: float, test: ImageResults, classes: Sequence[str], ood: Mapping[str, np.ndarray]
) -> dict[str, Any] | None:
    """`acceptance` in results.json, in percent. None if the held-out images are too few to set a threshold.

    `test` has the scores and labels of the test images, and `ood` the scores of any OOD sets.
    """
    calibration = np.sort(found.scores)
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
        "deviation": 100 * conformal.tpr_standard_deviation(tpr, found.independent),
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
