"""Intervals: over resampled test images, for paired differences, and for the forecast.

A set's resamples depend only on its seed. So runs that met the same images get the same resamples, and their
draws can be averaged one by one.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from oodlo.metrics.definitions import ID_METRICS, OOD_METRICS, measure
from oodlo.metrics.per_image import ImageResults, SetPair

DRAWS = 400
COVERAGE = 0.9


def ood_draws(pair: SetPair, id_seed: int, ood_seed: int) -> dict[str, np.ndarray]:
    """Each OOD metric's `DRAWS` values, on images that are drawn again with replacement."""
    rows = zip(_resamples(len(pair.inside), id_seed), _resamples(len(pair.outside), ood_seed), strict=True)
    return _by_metric([measure(OOD_METRICS, pair.take(id_rows, ood_rows)) for id_rows, ood_rows in rows])


def id_draws(images: ImageResults, seed: int) -> dict[str, np.ndarray]:
    """The same for the metrics of the in-distribution set alone."""
    return _by_metric([measure(ID_METRICS, images.take(rows)) for rows in _resamples(len(images), seed)])


def _by_metric(draws: list[dict[str, float]]) -> dict[str, np.ndarray]:
    columns = {}
    for key in draws[0]:
        columns[key] = np.array([draw[key] for draw in draws])
    return columns


def interval(draws: np.ndarray) -> tuple[float, float]:
    """The 95% percentile interval."""
    low, high = np.percentile(draws, [2.5, 97.5])
    return float(low), float(high)


def _resamples(count: int, seed: int) -> Iterator[np.ndarray]:
    random = np.random.default_rng(seed)
    return (random.integers(count, size=count) for _ in range(DRAWS))


def prediction_interval(percentages: np.ndarray) -> tuple[float, float]:
    """Where one more value should fall, nine times in ten: a t-interval, on a scale that evens out the ends."""
    angles = np.arcsin(np.sqrt(percentages / 100))
    count = len(percentages)
    reach = stats.t.ppf((1 + COVERAGE) / 2, count - 1) * angles.std(ddof=1) * np.sqrt(1 + 1 / count)
    low, high = 100 * np.sin(np.clip(angles.mean() + np.array([-reach, reach]), 0, np.pi / 2)) ** 2
    return float(min(low, percentages.mean())), float(max(high, percentages.mean()))


def paired_interval(differences: np.ndarray, draws: np.ndarray, comparisons: int = 1) -> tuple[float, float]:
    """The mean of the seeds' differences, and half the width of its 95% interval.

    That joins Student's interval over the seeds with the spread of `draws`, the mean under resampled test images.
    With one seed only the latter is known. By Bonferroni's correction, the intervals of so many `comparisons` hold
    all at once in 95% of cases.
    """
    level = 1 - 0.025 / comparisons
    seeds = stats.t.ppf(level, len(differences) - 1) * stats.sem(differences) if len(differences) > 1 else 0
    return float(differences.mean()), float(np.hypot(seeds, stats.norm.ppf(level) * draws.std()))
