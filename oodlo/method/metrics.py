"""Section 4.2: how well scores tell in-distribution (ID) from out-of-distribution (OOD) images.

Everything comes from integer counts at the exact thresholds. torchmetrics' own curves are not used:
they put scores outside [0, 1] through a sigmoid, which merges large ones, and they count in float32.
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
    inside, outside = _as_scores(id_scores, "ID"), _as_scores(ood_scores, "OOD")
    tpr, fpr = roc_curve(inside, outside)
    ood_tpr, ood_fpr = roc_curve(-outside, -inside)
    shares = (
        _fpr_at_95(tpr, fpr),
        np.min(1 - tpr + fpr) / 2,
        np.sum(np.diff(fpr) * (tpr[1:] + tpr[:-1])) / 2,
        _average_precision(tpr, fpr),
        _average_precision(ood_tpr, ood_fpr),
        _fpr_at_95(ood_tpr, ood_fpr),
    )
    return {name: 100 * min(float(share), 1.0) for name, share in zip(METRICS, shares, strict=True)}


def roc_curve(positive: np.ndarray, negative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares of each set with `score ≥ threshold`, from (0, 0) on through every distinct score."""
    thresholds = np.unique(np.concatenate([positive, negative]))[::-1]

    def accepted(scores: np.ndarray) -> np.ndarray:
        counts = len(scores) - np.searchsorted(np.sort(scores), thresholds, side="left")
        return np.concatenate([[0], counts]) / len(scores)

    return accepted(positive), accepted(negative)


def _fpr_at_95(tpr: np.ndarray, fpr: np.ndarray) -> float:
    return float(fpr[np.argmax(tpr >= 0.95)])


def _average_precision(tpr: np.ndarray, fpr: np.ndarray) -> float:
    # Rates in place of counts give both sets the same weight.
    return float(np.sum(np.diff(tpr) * tpr[1:] / (tpr[1:] + fpr[1:])))


def _as_scores(values: Any, name: str) -> np.ndarray:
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
