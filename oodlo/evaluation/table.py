"""An evaluation's figures as one long table. The terminal, W&B, the report and `oodlo.results` all read this."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any, NamedTuple

from oodlo.data.roles import ID, real_and_noise
from oodlo.metrics.definitions import id_figures


class Figure(NamedTuple):
    """A `metric` is a key such as `auroc`, or one under a heading, such as `forecast/auroc`."""

    set: str
    role: str  # `test`, `noise`, `validation` or `shifted`.
    metric: str
    value: float


class ResultsTable:
    """Of one results.json. A figure that the results lack has no row.

    Attributes:
        real: the names of the test OOD sets that are real images, which make the headline.
        noise: those of the others.
    """

    def __init__(self, results: Mapping[str, Any]) -> None:
        self.real, self.noise = real_and_noise(results["sets"], results["config"])
        self.rows = []
        for name, heading, figures in _parts(results):
            role = "noise" if name in self.noise else results["sets"][name]["role"]
            numbers = {
                key: value
                for key, value in (figures or {}).items()
                if isinstance(value, int | float) and key != "holds"
            }
            self.rows += [Figure(name, role, f"{heading}{key}", value) for key, value in numbers.items()]
        self._values = {(row.set, row.metric): row.value for row in self.rows}

    def get(self, name: str, metric: str) -> float | None:
        return self._values.get((name, metric))

    def mean(self, sets: Sequence[str], metric: str) -> float | None:
        """None without sets, or if one of them lacks the metric."""
        values = [self._values[name, metric] for name in sets if (name, metric) in self._values]
        return fmean(values) if sets and len(values) == len(sets) else None

    def of(self, name: str, heading: str = "") -> dict[str, float]:
        """One set's plain metrics, or those under a heading."""
        keys = ((*row.metric.rpartition("/"), row.value) for row in self.rows if row.set == name)
        return {key: value for own, _, key, value in keys if own == heading}


def _parts(results: Mapping[str, Any]) -> Iterator[tuple[str, str, Mapping[str, Any] | None]]:
    """Each set's name, a heading, and the figures under it. What is about the whole evaluation is the ID set's."""
    yield ID, "", id_figures(results)
    for key in ("mean", "mean_real", "held_out", "forecast", "acceptance"):
        yield ID, f"{key}/", results.get(key)
    for key, heading in (("ood", ""), ("shifted", ""), ("by_count", "by_count/"), ("full_spectrum", "full_spectrum/")):
        yield from ((name, heading, figures) for name, figures in results.get(key, {}).items())
    for name, share in (results.get("acceptance") or {}).get("caught", {}).items():
        yield name, "acceptance/", {"caught": share}
    for name, figures in (results.get("defects") or {}).get("sets", {}).items():
        yield name, "pixels/", figures
