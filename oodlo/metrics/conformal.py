"""From a score to a decision, calibrated on held-out in-distribution (ID) images.

If a new ID image and the n calibration images come from one distribution, its rank among them is
uniform. So `P(p ≤ α) ≤ α`, whatever the score.
"""

from math import ceil, floor

import numpy as np

from oodlo.errors import OodloError

DEFAULT_TPR = 0.95
USUAL_RATES = (0.9, 0.95, 0.99)
_ROUNDING = 1e-9  # 1 − 0.9 is a little less than 0.1.


def p_values(scores: np.ndarray, sorted_calibration: np.ndarray) -> np.ndarray:
    """`(1 + the number of calibration scores ≤ score) / (n + 1)`. A small value means unusual."""
    return (1 + np.searchsorted(sorted_calibration, scores, side="right")) / (len(sorted_calibration) + 1)


def is_ood(p: np.ndarray, tpr: float) -> np.ndarray:
    """`p ≤ 1 − tpr`, which on average accepts at least the share `tpr` of ID images."""
    return p <= threshold(tpr)


def threshold(tpr: float) -> float:
    return 1 - tpr + _ROUNDING


def images_needed(tpr: float) -> int:
    return ceil(1 / (1 - tpr + _ROUNDING)) - 1


def check_rate(
    tpr: float, calibration_count: int, remedy: str = "train with more images or a larger data.validation_fraction"
) -> None:
    """With too few images even the smallest p-value is above `1 − tpr`, and nothing would ever be flagged."""
    if not 0 < tpr < 1:
        raise OodloError(f"tpr is the share of in-distribution images to accept, between 0 and 1, not {tpr}.")
    needed = images_needed(tpr)
    if calibration_count < needed:
        highest = floor(1000 * calibration_count / (calibration_count + 1)) / 1000
        raise OodloError(
            f"{calibration_count} held-out images are too few for tpr={tpr}, which needs {needed}: no image could "
            f"ever be flagged. Choose tpr={highest} or less, or {remedy}."
        )


def tpr_standard_deviation(tpr: float, calibration_count: float) -> float:
    """How far the share accepted strays from `tpr` with the calibration images: a Beta's standard deviation."""
    return (tpr * (1 - tpr) / (calibration_count + 2)) ** 0.5


def excess_flagged(flagged: int, count: int, tpr: float, calibration_count: int) -> tuple[float, float]:
    """By how much the share flagged exceeds `1 − tpr`, and how much sampling error would explain."""
    error = np.hypot(tpr_standard_deviation(tpr, calibration_count), tpr_standard_deviation(tpr, count))
    return flagged / count - (1 - tpr), 3 * float(error)


def least_accepted(sorted_calibration: np.ndarray, tpr: float) -> float:
    """The threshold as a score: any lower one is flagged."""
    accepted = ~is_ood(p_values(sorted_calibration, sorted_calibration), tpr)
    return float(sorted_calibration[accepted.argmax()])


def share_flagged(scores: np.ndarray, sorted_calibration: np.ndarray, tpr: float) -> float:
    return float(is_ood(p_values(scores, sorted_calibration), tpr).mean())


def drift_p_value(scores: np.ndarray, sorted_calibration: np.ndarray, tpr: float) -> float:
    """For the scores coming from the calibration's distribution. Both are samples, and both sizes count.

    Simes' rule joins two tests. Ranks notice a shift of all scores, and the number flagged a few OOD images among
    known ones. Without drift that number is beta-binomial, as the threshold is itself one of the calibration scores.
    """
    from scipy import stats

    count = len(sorted_calibration)
    below = floor(threshold(tpr) * (count + 1))
    flagged = is_ood(p_values(scores, sorted_calibration), tpr).sum()
    of_flagged = stats.betabinom.pmf(np.arange(flagged, len(scores) + 1), len(scores), below, count + 1 - below).sum()
    of_ranks = np.nan_to_num(stats.mannwhitneyu(scores, sorted_calibration).pvalue, nan=1)  # All may be tied.
    smaller, larger = sorted([of_flagged, of_ranks])
    return float(min(2 * smaller, larger, 1))
