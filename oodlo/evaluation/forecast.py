"""What to expect on a new class, from classes that the folds never saw.

No test image is in reach here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from oodlo.data.images import balanced_sample
from oodlo.detectors.base import BaseDetector
from oodlo.evaluation.scoring import score_images
from oodlo.features.output_cache import OutputCache
from oodlo.metrics.conformal import DEFAULT_TPR
from oodlo.metrics.definitions import ood_metrics
from oodlo.metrics.intervals import COVERAGE, prediction_interval
from oodlo.metrics.per_image import caught_share

_MOST_IMAGES = 5000  # On each side of a fold's test.


@dataclass(frozen=True)
class FoldScores:
    """Of a fold's own validation images and of the withheld ones. `classes` names each withheld image's class."""

    inside: np.ndarray
    withheld: np.ndarray
    classes: np.ndarray
    tpr: float = DEFAULT_TPR

    def metrics(self) -> dict[str, dict[str, float]]:
        """For each withheld class."""
        by_class = {str(name): self.withheld[self.classes == name] for name in np.unique(self.classes)}
        return {
            name: ood_metrics(self.inside, own) | {"caught": caught_share(self.inside, own, self.tpr)}
            for name, own in by_class.items()
        }


def fold_scores(cache: OutputCache, detector: BaseDetector, tpr: float = DEFAULT_TPR) -> FoldScores:
    """`detector` is fitted to the fold whose cache this is. Its unseen rows are those of the withheld classes."""
    fold = cache.ensemble
    train = fold.dataset.train

    def some_of(rows: np.ndarray) -> np.ndarray:
        return rows[balanced_sample(train.targets[rows], _MOST_IMAGES)]

    withheld = some_of(fold.unseen_rows)
    classes = np.array(fold.dataset.classes)[train.targets[withheld]]
    inside = score_images(detector, cache, train, some_of(fold.held_out_rows))
    return FoldScores(inside.scores, score_images(detector, cache, train, withheld).scores, classes, tpr)


def forecast_of(folds: Sequence[FoldScores]) -> dict[str, Any]:
    """`forecast` in results.json."""
    classes = {name: each for fold in folds for name, each in fold.metrics().items()}
    values = {}
    for key in next(iter(classes.values())):
        values[key] = np.array([metrics[key] for metrics in classes.values()])
    return {
        **{key: float(each.mean()) for key, each in values.items()},
        "intervals": {key: list(prediction_interval(each)) for key, each in values.items()},
        "coverage": COVERAGE,
        "folds": len(folds),
        "classes": dict(sorted(classes.items())),
    }
