"""Each image's results, and the curves that the metrics are read from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from oodlo.errors import OodloError

BINS = 15


@dataclass(frozen=True)
class Roc:
    """The shares of the positive and of the negative set that each threshold accepts, from none to all."""

    tpr: np.ndarray
    fpr: np.ndarray

    @classmethod
    def from_counts(cls, positive: np.ndarray, negative: np.ndarray) -> "Roc":
        """The counts are those of `counts_by_score`."""
        return cls(accepted_shares(positive), accepted_shares(negative))

    @property
    def precision(self) -> np.ndarray:
        """Rates in place of counts give both sets the same weight. It is 0 where nothing is accepted."""
        return self.tpr / np.maximum(self.tpr + self.fpr, np.finfo(np.float64).tiny)

    def fpr_at(self, rate: float) -> float:
        """At the highest threshold whose TPR is at least `rate`."""
        return float(self.fpr[np.argmax(self.tpr >= rate)])

    def area(self) -> float:
        return float(np.sum(np.diff(self.fpr) * (self.tpr[1:] + self.tpr[:-1])) / 2)

    def average_precision(self) -> float:
        return float(np.sum(np.diff(self.tpr) * self.precision[1:]))


def roc_of(inside: np.ndarray, outside: np.ndarray) -> Roc:
    """Of two sets' scores, with the first as the positive one."""
    return Roc.from_counts(*counts_by_score(inside, outside))


def score_ranks(inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Each image's place among the distinct scores, from the highest down, and the number of those."""
    distinct, ranks = np.unique(-np.concatenate([inside, outside]), return_inverse=True)
    return ranks[: len(inside)], ranks[len(inside) :], len(distinct)


def counts_by_score(inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many images of each set have each distinct score, from the highest down."""
    id_ranks, ood_ranks, count = score_ranks(inside, outside)
    return np.bincount(id_ranks, minlength=count), np.bincount(ood_ranks, minlength=count)


def accepted_shares(counts: np.ndarray) -> np.ndarray:
    """The share of a set with `score ≥ threshold`, from 0 on through every distinct score."""
    accepted = np.concatenate([[0], np.cumsum(counts)])
    return accepted / accepted[-1]


def aupr_by_count(inside: np.ndarray, outside: np.ndarray) -> dict[str, float]:
    """OpenOOD's AUPR: the trapezoid area under a precision from raw counts. It depends on the sets' sizes."""

    def area(positive: np.ndarray, negative: np.ndarray) -> float:
        precisions = np.concatenate([[1], np.cumsum(positive) / np.cumsum(positive + negative)])
        return float(50 * np.sum(positive * (precisions[1:] + precisions[:-1])) / positive.sum())

    id_counts, ood_counts = counts_by_score(inside, outside)
    return {"aupr_in": area(id_counts, ood_counts), "aupr_out": area(ood_counts[::-1], id_counts[::-1])}


def caught_share(inside: np.ndarray, outside: np.ndarray, rate: float) -> float:
    """The percentage of OOD images below the highest threshold that accepts the share `rate` of ID images."""
    return 100 * (1 - roc_of(inside, outside).fpr_at(rate))


def errors_accepted(scores: np.ndarray, correct: np.ndarray) -> np.ndarray:
    """The errors among the 1, 2, ..., N highest scores. Within a tie it is the mean over all orders."""
    _, ranks, counts = np.unique(-scores, return_inverse=True, return_counts=True)
    error_rates = np.bincount(ranks, ~correct) / counts
    return np.cumsum(np.repeat(error_rates, counts))


def risks(scores: np.ndarray, correct: np.ndarray) -> np.ndarray:
    """The error rate among the 1, 2, ..., N highest scores."""
    return errors_accepted(scores, correct) / np.arange(1, len(scores) + 1)


def reliability(confidences: np.ndarray, correct: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of the images, the mean confidence and the accuracy in each bin (a, b] that has any."""
    bins = np.searchsorted(np.linspace(0, 1, BINS + 1)[1:-1], confidences)
    counts = np.bincount(bins)
    filled = counts > 0
    confidence = np.bincount(bins, confidences)[filled] / counts[filled]
    accuracy = np.bincount(bins, correct)[filled] / counts[filled]
    return counts[filled] / len(bins), confidence, accuracy


@dataclass(frozen=True)
class ImageResults:
    """One entry for each image of a set. What is not known is None.

    Attributes:
        scores: float64. Higher means more in-distribution.
        classes: the predicted classes.
        labels: the true classes.
        confidences: the probability of each predicted class.
        maps: (N, h, w) anomaly maps.
    """

    scores: np.ndarray
    classes: np.ndarray | None = None
    labels: np.ndarray | None = None
    confidences: np.ndarray | None = None
    maps: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.scores)

    @property
    def correct(self) -> np.ndarray | None:
        return None if self.classes is None or self.labels is None else self.classes == self.labels

    @classmethod
    def joined(cls, parts: Sequence["ImageResults"]) -> "ImageResults":
        """With what all the parts know."""
        arrays = [part.arrays() for part in parts]
        known = [name for name in arrays[0] if all(name in each for each in arrays)]
        joined = {name: np.concatenate([each[name] for each in arrays]) for name in known}
        return cls(**joined)

    def arrays(self) -> dict[str, np.ndarray]:
        """Those that are known, by name."""
        return {name: array for name, array in vars(self).items() if array is not None}

    def take(self, rows: np.ndarray) -> "ImageResults":
        return ImageResults(**{name: array[rows] for name, array in self.arrays().items()})


class SetPair:
    """The results of an in-distribution (ID) set and of an OOD set, with the curves that metrics share."""

    def __init__(
        self, inside: ImageResults, outside: ImageResults, ranks: tuple[np.ndarray, np.ndarray, int] | None = None
    ) -> None:
        """`ranks` are the `score_ranks`, where they are known already."""
        self.inside = inside
        self.outside = outside
        self._ranks = ranks or score_ranks(as_scores(inside.scores, "ID"), as_scores(outside.scores, "OOD"))
        id_ranks, ood_ranks, count = self._ranks
        self._id_counts = np.bincount(id_ranks, minlength=count)
        self._ood_counts = np.bincount(ood_ranks, minlength=count)

    @cached_property
    def roc(self) -> Roc:
        """With ID as the positive class."""
        return Roc.from_counts(self._id_counts, self._ood_counts)

    @cached_property
    def ood_roc(self) -> Roc:
        """With OOD as the positive class."""
        return Roc.from_counts(self._ood_counts[::-1], self._id_counts[::-1])

    def share_of_ood_below(self) -> np.ndarray:
        """For each ID image, the share of the OOD images that it outscores. Ties count half."""
        below = len(self.outside) - np.cumsum(self._ood_counts) + self._ood_counts / 2
        return below[self._ranks[0]] / len(self.outside)

    def take(self, id_rows: np.ndarray, ood_rows: np.ndarray) -> "SetPair":
        """Some images of each set, without sorting the scores again."""
        id_ranks, ood_ranks, count = self._ranks
        ranks = (id_ranks[id_rows], ood_ranks[ood_rows], count)
        return SetPair(self.inside.take(id_rows), self.outside.take(ood_rows), ranks)


def as_scores(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu().double().numpy()
    scores = np.asarray(values, dtype=np.float64)
    if scores.ndim == 2 and scores.shape[1] == 1:
        scores = scores[:, 0]
    if scores.ndim != 1 or not len(scores):
        raise OodloError(
            f"The {name} scores have the shape {scores.shape}. Pass one score an image, for at least one image."
        )
    if bad := np.count_nonzero(~np.isfinite(scores)):
        raise OodloError(
            f"{bad} of the {len(scores)} {name} scores are NaN or infinite, so no metric would mean "
            "anything. Check the network's weights and its inputs."
        )
    return scores
