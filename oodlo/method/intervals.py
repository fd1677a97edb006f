"""Bootstrap confidence intervals over the test images, and the forecast's prediction interval.

A set's resamples depend only on its seed. So runs that met the same images get the same resamples, and their
draws can be averaged one by one.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from oodlo.method.metrics import metrics_from_counts, score_ranks

DRAWS = 400
COVERAGE = 0.9


def metric_draws(inside: np.ndarray, outside: np.ndarray, id_seed: int, ood_seed: int) -> np.ndarray:
    """(DRAWS, metrics): the metrics of both sets' scores, drawn again with replacement."""
    id_ranks, ood_ranks, count = score_ranks(inside, outside)
    pairs = zip(_resamples(id_ranks, id_seed), _resamples(ood_ranks, ood_seed), strict=True)
    return np.stack([metrics_from_counts(*(np.bincount(ranks, minlength=count) for ranks in pair)) for pair in pairs])


def accuracy_draws(correct: np.ndarray, id_seed: int) -> np.ndarray:
    return np.array([100 * draw.mean() for draw in _resamples(correct, id_seed)])


def interval(draws: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval."""
    low, high = np.percentile(draws, [2.5, 97.5])
    return float(low), float(high)


def _resamples(values: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    random = np.random.default_rng(seed)
    return (values[random.integers(len(values), size=len(values))] for _ in range(DRAWS))


def prediction_interval(percentages: np.ndarray) -> tuple[float, float]:
    """Where one more value should fall, nine times in ten: a t-interval, on a scale that evens out the ends."""
    angles, count = np.arcsin(np.sqrt(percentages / 100)), len(percentages)
    reach = stats.t.ppf((1 + COVERAGE) / 2, count - 1) * angles.std(ddof=1) * np.sqrt(1 + 1 / count)
    low, high = 100 * np.sin(np.clip(angles.mean() + np.array([-reach, reach]), 0, np.pi / 2)) ** 2
    return float(min(low, percentages.mean())), float(max(high, percentages.mean()))
