"""The in-distribution scores that set a threshold."""

from dataclasses import dataclass

import numpy as np

from oodlo.data.images import sample
from oodlo.data.splits import effective_count
from oodlo.detectors.protocol import BaseDetector
from oodlo.evaluation.cache import OutputCache, pieces_of
from oodlo.evaluation.fitting import Fitted, fitted_to, scores_on
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.folds import calibration_folds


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
        scores = [
            scores_on(
                detector, cache if plan is cache.ensemble else cache.for_fold(plan), pieces_of(dataset.train, rows)
            )
            for plan, detector, rows in self._judges
        ]
        rows = np.concatenate([own for _, _, own in self._judges])
        independent = len(rows) if dataset.scenes is None else effective_count(dataset.scenes[rows])
        return Calibration(np.concatenate(scores), len(scores[0]), independent)


def calibration_count(ensemble: EnsemblePlan) -> int:
    return len(ensemble.split[1]) + sum(len(fold.set_aside) for fold in calibration_folds(ensemble))
