"""Whether one method leads another, from runs that share their seeds and their test images."""

import numpy as np
from scipy import stats


def paired_interval(differences: np.ndarray, draws: np.ndarray, comparisons: int = 1) -> tuple[float, float]:
    """The mean of the seeds' differences, and half the width of its 95% interval.

    That joins Student's interval over the seeds with the spread of `draws`, the mean under resampled test images.
    With one seed only the latter is known. By Bonferroni's correction, the intervals of so many `comparisons` hold
    all at once in 95% of cases.
    """
    level = 1 - 0.025 / comparisons
    seeds = stats.t.ppf(level, len(differences) - 1) * stats.sem(differences) if len(differences) > 1 else 0
    return float(differences.mean()), float(np.hypot(seeds, stats.norm.ppf(level) * draws.std()))
