"""Sort runs into comparisons, whose rows differ in a few keys and average over seeds."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from oodlo.config.flatten import flattened
from oodlo.data.roles import Role, stored_role
from oodlo.files import json_digest, slug
from oodlo.report.collect import Run
from oodlo.report.messages import real_and_noise
from oodlo.report.terminal import set_label

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Row:
    """`values` has the comparison's varying keys as text. The runs differ only in their seeds."""

    values: dict[str, str]
    asked: list[Run]

    @property
    def runs(self) -> list[Run]:
        """Those that have results."""
        return [run for run in self.asked if run.results]

    @property
    def label(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.values.items() if value) or "this run"


@dataclass(frozen=True, eq=False)
class Comparison:
    """Rows that were trained and tested on the same images. `name` is unique, and safe in a file name."""

    name: str
    title: str
    rows: list[Row]

    @property
    def finished(self) -> list[Row]:
        return [row for row in self.rows if row.runs]

    @property
    def keys(self) -> list[str]:
        return list(self.rows[0].values)

    @property
    def sets(self) -> dict[str, dict[str, Any]]:
        """The OOD sets."""
        return {
            name: facts
            for name, facts in self.rows[0].asked[0].sets.items()
            if stored_role(name, facts) is not Role.IN_DISTRIBUTION
        }

    @property
    def tested(self) -> list[str]:
        """The test sets of a headline: the real ones, or noise if there is nothing else."""
        real, noise = real_and_noise(self.sets, self.rows[0].asked[0].config)
        return real or noise

    @property
    def noise(self) -> list[str]:
        return real_and_noise(self.sets, self.rows[0].asked[0].config)[1]

    @property
    def groups(self) -> dict[str, list[str]]:
        """The means that any of the runs asked for under `ood.groups`."""
        runs = (run for row in self.rows for run in row.asked)
        return {name: sets for run in runs for name, sets in run.config["ood"].get("groups", {}).items() if sets}

    def set_label(self, name: str) -> str:
        return set_label(name, self.sets[name])


def comparisons(runs: Iterable[Run]) -> list[Comparison]:
    found = []
    names = Counter[str]()
    for group in grouped(runs, lambda run: [run.experiment, run.images, _own_tables(run)]):
        first = group[0]
        subject = [first.config["data"]["name"], *_own_tables(first)]
        name = slug(first.experiment or "runs", *subject).lower()
        names[name] += 1
        heading = first.config.get("report", {}).get("title") or first.experiment or "Runs"
        title = f"{heading}: {', '.join(subject)}"
        if names[name] > 1:
            title = f"{title} ({names[name]})"
            name = f"{name}--{names[name]}"
        found.append(Comparison(name, title, _rows(group)))
    return found


def grouped(items: Iterable[T], key: Callable[[T], object]) -> list[list[T]]:
    """The items with equal keys together, in the order of their first appearance."""
    groups: dict[str, list[T]] = {}
    for item in items:
        groups.setdefault(json_digest(key(item)), []).append(item)
    return list(groups.values())


def _own_tables(run: Run) -> list[str]:
    config = dict(flattened(run.config))
    keys = run.config.get("report", {}).get("table_per", [])
    return [_text(config.get(f"{key}.name", config.get(f"{key}.method", config.get(key)))) for key in keys]


def _rows(runs: list[Run]) -> list[Row]:
    groups = grouped(runs, lambda run: run.setting)
    keys = _varying_keys([group[0].setting for group in groups])
    rows = [Row({_short(key): _text(group[0].setting.get(key)) for key in keys}, group) for group in groups]
    if all(len({tuple(run.own_code) for run in row.runs}) < 2 for row in rows):
        return _in_order(rows)
    # A user's network or loss was edited between two seeds, which are then not known to be the same thing.
    return [
        Row(row.values | {"code": json_digest(part[0].own_code)[:6] if part[0].results else ""}, part)
        for row in _in_order(rows)
        for part in grouped(row.asked, lambda run: run.results and run.own_code)
    ]


def _varying_keys(settings: list[dict[str, Any]]) -> list[str]:
    """The keys that tell the rows apart. What merely follows from another key, such as a loss's name, is left out."""

    def cause(key: str, setting: dict[str, Any]) -> object:
        section, _, rest = key.partition(".")
        if key == "loss.name":
            return setting["split.method"] == "plain"
        if section == "tuning":
            return "tuning.metric" in setting
        return None if rest == "name" else setting.get(f"{section}.name")

    def varies(key: str) -> bool:
        families = grouped(settings, lambda setting: cause(key, setting))
        return any(len(grouped(family, lambda setting: setting.get(key))) > 1 for family in families)

    sections = list(dict.fromkeys(key.partition(".")[0] for setting in settings for key in setting))
    keys = dict.fromkeys(key for setting in settings for key in setting)
    return sorted(filter(varies, keys), key=lambda key: sections.index(key.partition(".")[0]))


def _in_order(rows: list[Row]) -> list[Row]:
    """Key by key: numbers by size, and names as they were first asked for."""

    def ranks(key: str) -> list[float]:
        values = [row.values[key] for row in rows]
        try:
            return [float(value or "-inf") for value in values]
        except ValueError:
            return [values.index(value) for value in values]

    by_key = [ranks(key) for key in rows[0].values]
    order = sorted(range(len(rows)), key=lambda at: [each[at] for each in by_key])
    return [rows[at] for at in order]


def _short(key: str) -> str:
    """A group is named as it is typed: `loss`, not `loss.name`."""
    return "split" if key == "split.method" else key.removesuffix(".name")


def _text(value: object) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)
