"""From the figures of some unseen classes to those of the next one. Not part of the paper."""

import numpy as np
from scipy import stats

COVERAGE = 0.9


def prediction_interval(percentages: np.ndarray) -> tuple[float, float]:
    """Where one more value should fall, nine times in ten: Student's interval, on a scale that evens out the ends."""
    angles, count = np.arcsin(np.sqrt(percentages / 100)), len(percentages)
    reach = stats.t.ppf((1 + COVERAGE) / 2, count - 1) * angles.std(ddof=1) * np.sqrt(1 + 1 / count)
    low, high = 100 * np.sin(np.clip(angles.mean() + np.array([-reach, reach]), 0, np.pi / 2)) ** 2
    return float(min(low, percentages.mean())), float(max(high, percentages.mean()))
