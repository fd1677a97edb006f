"""A row's figure: the mean over its seeds, their deviation, and an interval over the test images."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev

import numpy as np

from oodlo.code_digests import package_digest
from oodlo.errors import DamagedFileError
from oodlo.files import file_digest, json_digest, read_arrays, write_arrays
from oodlo.method.bootstrap import accuracy_draws, interval, metric_draws
from oodlo.method.metrics import METRICS
from oodlo.report.collect import Run


@dataclass(frozen=True)
class Estimate:
    """`deviation` is the sample deviation over seeds, and `interval` the 95% bootstrap interval of the mean."""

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
        path = self._cache / f"{json_digest([*map(file_digest, files), run.sets, package_digest('method')])[:32]}.npz"
        with suppress(FileNotFoundError, DamagedFileError):
            return read_arrays(path)
        scores, predictions = map(read_arrays, files)
        seeds = {name: int(facts["fingerprint"][:16], 16) for name, facts in run.sets.items()}
        draws = {
            name: metric_draws(scores["id"], scores[name], seeds["id"], seeds[name]) for name in scores if name != "id"
        }
        draws["id"] = accuracy_draws(predictions["classes"] == predictions["labels"], seeds["id"])
        write_arrays(path, draws)
        return draws


def _estimate(values: list[float], draws: list[np.ndarray]) -> Estimate:
    return Estimate(fmean(values), stdev(values) if len(values) > 1 else None, interval(np.mean(draws, axis=0)))
