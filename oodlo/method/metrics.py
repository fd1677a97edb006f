"""Section 4.2: how well scores tell in-distribution (ID) from out-of-distribution (OOD) images.

Everything comes from integer counts at the exact thresholds.
"""

from typing import Any

import numpy as np

from oodlo.errors import OodloError

METRICS = ("fpr_at_95_tpr", "detection_error", "auroc", "aupr_in", "aupr_out", "fpr_at_95_tpr_ood_positive")


def ood_metrics(id_scores: Any, ood_scores: Any) -> dict[str, float]:
    """The paper's metrics, in percent. A higher score must mean more in-distribution.

    Args:
        id_scores: one score for each ID image, as an array, a tensor or a list.
        ood_scores: one score for each OOD image. The two sets may differ in size.

    Returns:
        `fpr_at_95_tpr`: OOD images accepted at the highest threshold that accepts 95% of ID images.
        `detection_error`: the least (FNR + FPR) / 2 over all thresholds.
        `auroc`: the chance that an ID image outscores an OOD image, with ties counting half.
        `aupr_in`, `aupr_out`: average precision with ID, or OOD, as the positive class. The two sets
        weigh the same, whatever their sizes.
        `fpr_at_95_tpr_ood_positive`: ID images rejected when 95% of OOD images are. This is what
        OpenOOD and pytorch-ood call FPR@95.
    """
    inside, outside = as_scores(id_scores, "ID"), as_scores(ood_scores, "OOD")
    return dict(zip(METRICS, metrics_from_counts(*counts_by_score(inside, outside)).tolist(), strict=True))


def aupr_by_count(inside: np.ndarray, outside: np.ndarray) -> dict[str, float]:
    """OpenOOD's AUPR: the trapezoid area under a precision from raw counts. It depends on the sets' sizes."""

    def area(positive: np.ndarray, negative: np.ndarray) -> float:
        precisions = np.concatenate([[1], np.cumsum(positive) / np.cumsum(positive + negative)])
        return float(50 * np.sum(positive * (precisions[1:] + precisions[:-1])) / positive.sum())

    id_counts, ood_counts = counts_by_score(inside, outside)
    return {"aupr_in": area(id_counts, ood_counts), "aupr_out": area(ood_counts[::-1], id_counts[::-1])}


def score_ranks(inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Each image's place among the distinct scores, from the highest down, and the number of those."""
    distinct, ranks = np.unique(-np.concatenate([inside, outside]), return_inverse=True)
    return ranks[: len(inside)], ranks[len(inside) :], len(distinct)


def counts_by_score(inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many images of each set have each distinct score, from the highest down."""
    id_ranks, ood_ranks, count = score_ranks(inside, outside)
    return np.bincount(id_ranks, minlength=count), np.bincount(ood_ranks, minlength=count)


def metrics_from_counts(inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The `METRICS` in their order, from `counts_by_score`."""
    tpr, fpr = accepted_shares(inside), accepted_shares(outside)
    ood_tpr, ood_fpr = accepted_shares(outside[::-1]), accepted_shares(inside[::-1])
    shares = (
        _fpr_at(tpr, fpr),
        np.min(1 - tpr + fpr) / 2,
        np.sum(np.diff(fpr) * (tpr[1:] + tpr[:-1])) / 2,
        _average_precision(tpr, fpr),
        _average_precision(ood_tpr, ood_fpr),
        _fpr_at(ood_tpr, ood_fpr),
    )
    return 100 * np.minimum(shares, 1.0)


def accepted_shares(counts: np.ndarray) -> np.ndarray:
    """The share of a set with `score ≥ threshold`, from 0 on through every distinct score."""
    accepted = np.concatenate([[0], np.cumsum(counts)])
    return accepted / accepted[-1]


def precision(tpr: np.ndarray, fpr: np.ndarray) -> np.ndarray:
    """Rates in place of counts give both sets the same weight. It is 0 where nothing is accepted."""
    return tpr / np.maximum(tpr + fpr, np.finfo(np.float64).tiny)


def caught_share(inside: np.ndarray, outside: np.ndarray, rate: float) -> float:
    """The percentage of OOD images below the highest threshold that accepts the share `rate` of ID images."""
    tpr, fpr = map(accepted_shares, counts_by_score(inside, outside))
    return 100 * (1 - _fpr_at(tpr, fpr, rate))


def _fpr_at(tpr: np.ndarray, fpr: np.ndarray, rate: float = 0.95) -> float:
    return float(fpr[np.argmax(tpr >= rate)])


def _average_precision(tpr: np.ndarray, fpr: np.ndarray) -> float:
    return float(np.sum(np.diff(tpr) * precision(tpr, fpr)[1:]))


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
