"""What to expect on a new class, and which detector to choose, from classes that the folds never saw.

No test image is in reach here.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from statistics import fmean
from typing import Any

import numpy as np

from oodlo.data.images import balanced_sample
from oodlo.detectors.protocol import BaseDetector
from oodlo.evaluation.cache import OutputCache, shards_of
from oodlo.method.conformal import DEFAULT_TPR
from oodlo.method.intervals import COVERAGE, prediction_interval
from oodlo.method.metrics import ood_metrics
from oodlo.method.roc import caught_share

_MOST_IMAGES = 5000  # On each side of a fold's test.

Choice = tuple[str, ...]


@dataclass(frozen=True)
class FoldScores:
    """The detector's terms by name. `classes` names each withheld image's class."""

    inside: Mapping[str, np.ndarray]
    withheld: Mapping[str, np.ndarray]
    classes: np.ndarray
    tpr: float = DEFAULT_TPR

    def metrics(self, terms: Sequence[str]) -> dict[str, dict[str, float]]:
        """Of the sum of some terms, for each withheld class."""
        inside = np.sum([self.inside[term] for term in terms], axis=0)
        withheld = np.sum([self.withheld[term] for term in terms], axis=0)
        by_class = {str(name): withheld[self.classes == name] for name in np.unique(self.classes)}
        return {
            name: ood_metrics(inside, own) | {"caught": caught_share(inside, own, self.tpr)}
            for name, own in by_class.items()
        }


def fold_scores(cache: OutputCache, detector: BaseDetector, tpr: float = DEFAULT_TPR) -> FoldScores:
    """`detector` is fitted to the fold whose cache this is. Its unseen rows are those of the withheld classes."""
    fold = cache.ensemble
    train = fold.dataset.train

    def some_of(rows: np.ndarray) -> np.ndarray:
        return rows[balanced_sample(train.targets[rows], _MOST_IMAGES)]

    def terms(rows: np.ndarray) -> dict[str, np.ndarray]:
        shards = shards_of(train, rows)
        cache.fill(shards, detector.reads)
        found = defaultdict(list)
        for shard in shards:
            for name, term in detector.terms(cache.outputs([shard], detector.reads)).items():
                found[name].append(term.numpy())
        return {name: np.concatenate(parts) for name, parts in found.items()}

    withheld = some_of(fold.unseen_rows)
    classes = np.array(fold.dataset.classes)[train.targets[withheld]]
    return FoldScores(terms(some_of(fold.held_out_rows)), terms(withheld), classes, tpr)


def forecast_of(folds: Sequence[FoldScores]) -> dict[str, Any]:
    """`forecast` in results.json."""
    classes = {name: each for fold in folds for name, each in fold.metrics(list(fold.inside)).items()}
    return _summary(classes, len(folds))


def choose_parts(folds: Sequence[FoldScores], guards: Sequence[str], most: int) -> tuple[Choice, dict[str, Any]]:
    """The best sum of at most `most` terms, with the guards, and the forecast for choosing so."""
    names = [name for name in folds[0].inside if name not in guards]
    choices = [choice for size in range(1, most + 1) for choice in combinations(names, size)]
    found = {choice: [fold.metrics([*choice, *guards]) for fold in folds] for choice in choices}

    def auroc(choice: Choice, leaving_out: int | None = None) -> float:
        own = (fold for at, fold in enumerate(found[choice]) if at != leaving_out)
        return fmean(metrics["auroc"] for fold in own for metrics in fold.values())

    # The winner's own figure is flattered by having won. So each fold meets the winner of the others.
    classes: dict[str, dict[str, float]] = {}
    for at in range(len(folds)):
        classes |= found[max(choices, key=lambda choice: auroc(choice, at))][at]
    ranking = sorted(choices, key=auroc, reverse=True)
    listed = [{"parts": list(choice), "auroc": auroc(choice)} for choice in ranking]
    return ranking[0], _summary(classes, len(folds)) | {"ranking": listed}


def _summary(classes: Mapping[str, Mapping[str, float]], folds: int) -> dict[str, Any]:
    values = {}
    for key in next(iter(classes.values())):
        values[key] = np.array([metrics[key] for metrics in classes.values()])
    return {
        **{key: float(each.mean()) for key, each in values.items()},
        "intervals": {key: list(prediction_interval(each)) for key, each in values.items()},
        "coverage": COVERAGE,
        "folds": folds,
        "classes": dict(sorted(classes.items())),
    }
