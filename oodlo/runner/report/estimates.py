"""A row's figure: the mean over its seeds, their standard deviation, and an interval over the test images."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from statistics import fmean, stdev

import numpy as np

from oodlo.data.roles import ID
from oodlo.metrics.definitions import ID_METRICS, OOD_METRICS
from oodlo.metrics.intervals import id_draws, interval, ood_draws, paired_interval
from oodlo.metrics.per_image import ImageResults, SetPair
from oodlo.runner.report.collect import Run
from oodlo.system.cache import Chunks, cache_entry
from oodlo.system.files import file_digest, read_arrays


@dataclass(frozen=True)
class Estimate:
    """`std` is the standard deviation over seeds, and `interval` the 95% bootstrap interval of the mean."""

    mean: float
    std: float | None = None
    interval: tuple[float, float] | None = None

    def complement(self) -> "Estimate":
        """Of 100 less the figure."""
        bounds = (100 - self.interval[1], 100 - self.interval[0]) if self.interval else None
        return Estimate(100 - self.mean, self.std, bounds)


class Estimator:
    """A figure is None if one of the runs lacks its metric, as results from before that metric do."""

    def __init__(self, cache: Path | None) -> None:
        """Without a `cache` it gives no intervals."""
        self._cache = cache
        self._draws: dict[Path, dict[str, np.ndarray]] = {}

    def estimate(self, runs: Sequence[Run], sets: Sequence[str], key: str) -> Estimate | None:
        """Of a metric's mean over some OOD sets, or of one of the ID set alone."""
        values = [run.table.mean(sets, key) for run in runs]
        known = [value for value in values if value is not None]
        if not known or len(known) < len(values) or is_redefined(runs, key):
            return None
        draws = self.draws(runs, sets, key)
        return Estimate(
            fmean(known), stdev(known) if len(known) > 1 else None, None if draws is None else interval(draws)
        )

    def mean_and_margin(self, runs: Sequence[Run], sets: Sequence[str], key: str) -> tuple[float, float]:
        """For a figure: half the width of the 95% interval over both the seeds and the test images."""
        if self.estimate(runs, sets, key) is None:
            return np.nan, 0
        draws = self.draws(runs, sets, key)
        values = np.array([run.table.mean(sets, key) for run in runs])
        return paired_interval(values, np.zeros(1) if draws is None else draws)

    def draws(self, runs: Sequence[Run], sets: Sequence[str], key: str) -> np.ndarray | None:
        """The mean over the runs and the sets, on each resample of the test images. A user's metric has none."""
        if self._cache is None:
            return None
        draws = [self._of(run, self._cache).get(f"{name}/{key}") for run in runs for name in sets]
        drawn = [each for each in draws if each is not None]
        return np.mean(drawn, axis=0) if len(drawn) == len(draws) else None

    def _of(self, run: Run, cache: Path) -> dict[str, np.ndarray]:
        if run.folder.path not in self._draws:
            files = [file_digest(run.folder.scores_path), file_digest(run.folder.predictions_path)]
            entry = cache_entry(cache, "report", [files, run.sets, *ID_METRICS, *OOD_METRICS])
            self._draws[run.folder.path] = entry.get(partial(_drawn, run))
        return self._draws[run.folder.path]


def is_redefined(runs: Sequence[Run], key: str) -> bool:
    """Whether a metric of the user's had other code or options in some of the runs than in others."""
    return len({run.results.get("own_metrics", {}).get(key) for run in runs} - {None}) > 1


def id_results(run: Run) -> ImageResults:
    """Those of the test images."""
    predictions = read_arrays(run.folder.predictions_path)
    known = {each.name: predictions.get(each.name) for each in fields(ImageResults)[1:]}
    return ImageResults(read_arrays(run.folder.scores_path)[ID], **known)


def _drawn(run: Run) -> Chunks:
    """Each metric's bootstrap draws, under SET/METRIC."""
    scores = read_arrays(run.folder.scores_path)
    inside = id_results(run)
    seeds = {name: int(facts["fingerprint"][:16], 16) for name, facts in run.sets.items()}
    draws = {ID: id_draws(inside, seeds[ID])}
    for name in run.results["ood"]:
        draws[name] = ood_draws(SetPair(inside, ImageResults(scores[name])), seeds[ID], seeds[name])
    for name, by_metric in draws.items():
        for key, values in by_metric.items():
            yield f"{name}/{key}", values
