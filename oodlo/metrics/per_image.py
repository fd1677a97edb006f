"""What an evaluation knows of each image. Every metric is a function of this."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from oodlo.errors import OodloError
from oodlo.metrics.roc import Roc, score_ranks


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
