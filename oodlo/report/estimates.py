"""A row's figure: the mean over its seeds, their standard deviation, and an interval over the test images."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev

import numpy as np

from oodlo.cache import Chunks, cache_entry
from oodlo.files import file_digest, read_arrays
from oodlo.method.intervals import accuracy_draws, interval, metric_draws
from oodlo.method.metrics import METRICS
from oodlo.report.collect import Run


@dataclass(frozen=True)
class Estimate:
    """`deviation` is the standard deviation over seeds, and `interval` the 95% bootstrap interval of the mean."""

    mean: float
    deviation: float | None = None
    interval: tuple[float, float] | None = None


class Estimator:
    def __init__(self, cache: Path) -> None:
        self._cache = cache
        self._draws: dict[Path, dict[str, np.ndarray]] = {}

    def metric(self, runs: Sequence[Run], sets: Sequence[str], key: str) -> Estimate:
        """The mean of a metric over some OOD sets."""
        values = [fmean(run.results["ood"][name][key] for name in sets) for run in runs]
        return _estimate(values, [self._of(run)[name][:, METRICS.index(key)] for run in runs for name in sets])

    def accuracy(self, runs: Sequence[Run]) -> Estimate:
        return _estimate([run.results["accuracy"] for run in runs], [self._of(run)["id"] for run in runs])

    def error(self, runs: Sequence[Run]) -> Estimate:
        return _estimate([100 - run.results["accuracy"] for run in runs], [100 - self._of(run)["id"] for run in runs])

    def _of(self, run: Run) -> dict[str, np.ndarray]:
        if run.folder.path not in self._draws:
            self._draws[run.folder.path] = self._stored(run)
        return self._draws[run.folder.path]

    def _stored(self, run: Run) -> dict[str, np.ndarray]:
        files = run.folder.scores_path, run.folder.predictions_path

        def draw() -> Chunks:
            scores, predictions = map(read_arrays, files)
            seeds = {name: int(facts["fingerprint"][:16], 16) for name, facts in run.sets.items()}
            yield "id", accuracy_draws(predictions["classes"] == predictions["labels"], seeds["id"])
            for name in scores.keys() - {"id"}:
                yield name, metric_draws(scores["id"], scores[name], seeds["id"], seeds[name])

        return cache_entry(self._cache, "report", [*map(file_digest, files), run.sets]).get(draw)


def _estimate(values: list[float], draws: list[np.ndarray]) -> Estimate:
    return Estimate(fmean(values), stdev(values) if len(values) > 1 else None, interval(np.mean(draws, axis=0)))
