"""Sort runs into comparisons, whose rows differ in a few keys and average over seeds."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any, TypeVar

from oodlo.data.roles import ID, Role, real_and_noise, stored_role
from oodlo.metrics.definitions import Metrics
from oodlo.runner.plans.evaluation import stored_metrics
from oodlo.runner.report.collect import Run
from oodlo.runner.report.terminal import set_label
from oodlo.system.files import json_digest, slug

T = TypeVar("T")

SYMBOLS = {"split.k": "K", "detector.epsilon": "ε", "detector.temperature": "T"}
_DIGESTS = re.compile(r"code|data\.split|checkpoint\.path|\w+\.digest")
_CODE_MARK = re.compile(r"reuse \(\w+\)")


@dataclass(frozen=True, eq=False)
class Row:
    """`values` has the comparison's varying keys as text. The runs differ only in their seeds."""

    values: dict[str, str]
    asked: list[Run]
    name: str | None = None

    @property
    def runs(self) -> list[Run]:
        """Those that have results."""
        return [run for run in self.asked if run.results]

    @property
    def label(self) -> str:
        """Its name, with what sets it apart from other rows of that name. Without a name, what sets it apart."""
        return self.name or " ".join(f"{key}={value}" for key, value in self.values.items() if value) or "this run"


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

    @cached_property
    def sets(self) -> dict[str, dict[str, Any]]:
        """The OOD sets that all its runs have."""
        runs = [run for row in self.rows for run in row.asked]
        shared = set.intersection(*(set(run.sets) for run in runs))
        return {
            name: facts
            for name, facts in runs[0].sets.items()
            if stored_role(name, facts) in (Role.OOD, Role.VALIDATION_OOD) and name in shared
        }

    @property
    def asked_at(self) -> float:
        return max(run.asked_at for row in self.rows for run in row.asked)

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

    @cached_property
    def metrics(self) -> Metrics:
        return stored_metrics([run.results for row in self.rows for run in row.runs])

    def set_label(self, name: str) -> str:
        return set_label(name, self.sets[name])


def comparisons(runs: Iterable[Run]) -> list[Comparison]:
    sections = []
    names = Counter[str]()
    for group in grouped(runs, lambda run: [run.experiment, run.images, _own_tables(run)]):
        first = group[0]
        subject = [first.config["data"]["name"], *_own_tables(first)]
        name = slug(first.experiment or "runs", *subject).lower()
        names[name] += 1
        heading = first.config.get("report", {}).get("title") or first.experiment or "Runs"
        title = f"{heading}: {', '.join(subject)}"
        if names[name] > 1:
            name = f"{name}--{names[name]}"
        sections.append(Comparison(name, title, rows_of(group)))
    titles = {each: title for same in grouped(sections, lambda each: each.title) for each, title in _told_apart(same)}
    return [replace(each, title=titles[each]) for each in sections]


def _told_apart(same: list[Comparison]) -> Iterator[tuple[Comparison, str]]:
    """Sections of one title differ in their images. Their runs' names, folders, sets or dates say how."""
    if len(same) == 1:
        yield same[0], same[0].title
        return
    firsts = [each.rows[0].asked[0] for each in same]
    descriptions = [
        [", ".join(dict.fromkeys(row.name for row in each.rows if row.name)) for each in same],
        shortened([str(run.config["data"].get("root", "")) for run in firsts]),
        [", ".join(name for name in run.sets if name != ID) for run in firsts],
        [f"{run.results['training_images']:,} training images" if run.results else "" for run in firsts],
        [f"{run.sets[ID]['images']:,} test images" for run in firsts],
    ]
    telling = [texts for texts in descriptions if len(set(texts)) == len(same)]
    texts = telling[0] if telling else [f"version {number} of the images" for number in range(1, len(same) + 1)]
    for each, text in zip(same, texts, strict=True):
        yield each, f"{each.title} ({text})" if text else each.title


def rows_of(runs: Sequence[Run], free_keys: Sequence[str] = (), by_name: bool = True) -> list[Row]:
    """One for each definition. Runs that differ only in their seeds, or in the `free_keys`, share one."""
    groups = grouped(
        _once_for_each_seed(runs), lambda run: [without_keys(run.definition, free_keys), by_name and run.label]
    )
    settings = [without_keys(group[0].setting, free_keys) for group in groups]
    columns = readable_columns({key: [as_text(each.get(key)) for each in settings] for key in _varying_keys(settings)})
    rows = [Row({_short(key): cells[at] for key, cells in columns.items()}, group) for at, group in enumerate(groups)]
    versions_of = {row: _by_code(row.asked) for row in _in_order(rows)}
    is_edited = any(len(parts) > 1 for parts in versions_of.values())
    rows = []
    for row, parts in versions_of.items():
        for number, part in enumerate(parts, 1):
            code = {"code": f"v{number}" if len(parts) > 1 else ""} if is_edited else {}
            rows.append(Row(row.values | code, sorted(part, key=lambda run: tuple(run.seeds.values()))))
    return _named(rows) if by_name else rows


def _once_for_each_seed(runs: Sequence[Run]) -> list[Run]:
    """`checkpoint.ensemble` means other weights once that run gains a seed. Of one seed's runs, the latest counts."""
    from_stored = (run for run in runs if run.results and run.config.get("checkpoint", {}).get("ensemble"))
    replaced = set()
    for same in grouped(from_stored, lambda run: [run.label, run.definition, run.seeds, run.images, run.code]):
        latest = max(same, key=lambda run: run.asked_at)
        replaced |= {run for run in same if run.name != latest.name}
    return [run for run in runs if run not in replaced]


def without_keys(setting: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    """Less those keys, what lies under them, and what follows from a choice of data."""
    prefixes = tuple(f"{key}." for key in keys)
    if any(key.partition(".")[0] == "data" for key in keys):
        prefixes += ("data.split.", "outliers.digest.")
    return {key: value for key, value in setting.items() if not f"{key}.".startswith(prefixes)}


def _by_code(runs: list[Run]) -> list[list[Run]]:
    """The runs of each version of the user's code, the oldest first. An attempt that was since made good is in none."""
    versions = grouped((run for run in runs if run.results), lambda run: run.code) or [[]]
    versions.sort(key=lambda version: min((run.first_asked_at for run in version), default=0))
    current = max(versions, key=last_run_at)
    done = {(*run.seeds.values(), run.images) for run in current}
    current += [run for run in runs if not run.results and (*run.seeds.values(), run.images) not in done]
    return versions


def last_run_at(runs: Iterable[Run]) -> float:
    """Of several versions of the code, the one that was run last counts. That is an old one if an edit was undone."""
    return max((run.asked_at for run in runs if run.results), default=0)


def superseded(runs: Iterable[Run]) -> dict[Run, str]:
    """The finished runs of those versions that no longer count, each with a name such as v1."""
    names: dict[Run, str] = {}
    for same in grouped((run for run in runs if run.results), lambda run: [run.label, run.definition, run.images]):
        versions = _by_code(same)
        current = max(versions, key=last_run_at)
        for number, version in enumerate(versions, 1):
            names |= dict.fromkeys(() if version is current else version, f"v{number}")
    return names


def _named(rows: list[Row]) -> list[Row]:
    """Rows of one name are told apart by the keys in which they differ."""
    names = {}
    for namesakes in grouped(rows, lambda row: row.asked[0].label):
        name = namesakes[0].asked[0].label
        keys = [key for key in namesakes[0].values if len({row.values[key] for row in namesakes}) > 1]
        for row in namesakes:
            differing = " ".join(f"{key}={row.values[key]}" for key in keys if row.values[key])
            names[row] = f"{name} ({differing})" if name and differing else name
    return [replace(row, name=names[row]) for row in rows]


def grouped(items: Iterable[T], key: Callable[[T], object]) -> list[list[T]]:
    """The items with equal keys together, in the order of their first appearance."""
    groups: dict[str, list[T]] = {}
    for item in items:
        groups.setdefault(json_digest(key(item)), []).append(item)
    return list(groups.values())


def _own_tables(run: Run) -> list[str]:
    return [as_text(run.value_of(key)) for key in run.config.get("report", {}).get("table_per", [])]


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
        if all(setting.get(key) == settings[0].get(key) for setting in settings):
            return False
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
            places = {value: at for at, value in enumerate(dict.fromkeys(values))}
            return [places[value] for value in values]

    if all(row.asked[0].label for row in rows):  # As the user has asked for them.
        return sorted(rows, key=lambda row: min(run.asked_at for run in row.asked))
    by_key = [ranks(key) for key in rows[0].values]
    order = sorted(range(len(rows)), key=lambda at: [each[at] for each in by_key])
    return [rows[at] for at in order]


def _short(key: str) -> str:
    """A group is named as it is typed: `loss`, not `loss.name`."""
    return "split" if key == "split.method" else key.removesuffix(".name")


def as_text(value: object) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


def readable_columns(columns: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Each key's value in each row. A digest stays, as a version's number, only if nothing else tells rows apart.

    These words can go into a paper, so they hold no path and no digest.
    """
    readable = {key: shortened(cells) for key, cells in columns.items() if not _DIGESTS.fullmatch(key)}
    for key, cells in columns.items():
        if key not in readable:
            others = [tuple(each[row] for each in readable.values()) for row in range(len(cells))]
            if len(set(zip(others, cells, strict=True))) > len(set(others)):
                readable[key] = versions(cells)
    return {key: readable[key] for key in columns if key in readable}


def shortened(cells: Sequence[str]) -> list[str]:
    """A path as the one of its parts that tells it from the others, which is its own name if that will do."""
    for place in range(1, 1 + max(cell.count("/") for cell in cells)):
        short = [_part(cell, place) for cell in cells]
        if len(set(short)) == len(set(cells)):
            return short
    if any(cell.startswith("/") or _CODE_MARK.fullmatch(cell) for cell in cells):
        words = ["reuse" if _CODE_MARK.fullmatch(cell) else _part(cell, 1) for cell in cells]
        return [f"{word} {version}".strip() for word, version in zip(words, versions(cells), strict=True)]
    return list(cells)


def versions(cells: Sequence[str]) -> list[str]:
    """v1, v2 and so on, by first appearance."""
    distinct = list(dict.fromkeys(filter(None, cells)))
    return [cell and f"v{distinct.index(cell) + 1}" for cell in cells]


def _part(cell: str, place: int) -> str:
    """Of each absolute path in a cell, counted from its end."""
    if not cell.startswith("/"):
        return cell
    paths = [PurePath(path).parts for path in cell.split(", ")]
    return ", ".join(parts[max(len(parts) - place, 1) % len(parts)] for parts in paths)
