"""Which runs are the rows of a table for a paper. A row is one definition on one set of data."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from oodlo.errors import OodloError, some_of, suggestion
from oodlo.metrics.definitions import Metrics
from oodlo.runner.config.sections import TableSettings
from oodlo.runner.report.collect import Run, without_trials
from oodlo.runner.report.compare import (
    Comparison,
    Row,
    as_text,
    grouped,
    last_run_at,
    rows_of,
    superseded,
    without_keys,
)
from oodlo.system.files import json_digest

Pins = Mapping[str, Collection[str]]  # For each row's label, the `pin_of` its runs, and their names in the store.


@dataclass(frozen=True)
class Selection:
    """The chosen rows, as a comparison. `omissions` are sentences on the runs that it leaves out."""

    comparison: Comparison
    settings: TableSettings
    baseline: Row | None = None
    omissions: Sequence[str] = ()
    beside: Sequence[Row] = ()  # All the table's rows, also those under its other headings.

    @cached_property
    def metrics(self) -> Metrics:
        """The chosen ones that these rows can have."""
        known = self.comparison.metrics
        chosen = self.settings.metrics
        inside = {key: known.inside[key] for key in chosen if key in known.inside}
        return Metrics(inside, {key: known.ood[key] for key in chosen if key in known.ood})

    @property
    def means(self) -> list[tuple[str, list[str]]]:
        """The heading and the sets of each group, and of the overall mean."""
        comparison = self.comparison
        return [*comparison.groups.items(), *([("Mean", comparison.tested)] if comparison.tested else [])]


def pin_of(run: Run) -> str:
    """What a chosen table knows a run by, whatever its seed and its name become."""
    return json_digest([run.definition, run.images, run.code])[:16]


def all_pins(pins: Pins) -> set[str]:
    return {pin for own in pins.values() for pin in own}


def select(
    sections: Sequence[Comparison], settings: TableSettings, pins: Pins | None = None, coming: Collection[str] = ()
) -> dict[str, Selection]:
    """One selection for each value of `settings.columns`. `coming` are metrics that are yet to be stored."""
    rows = [row for section in sections for row in section.rows]
    runs = [run for row in rows for run in row.asked]
    if not runs:
        return {}
    wanted = list(dict.fromkeys(settings.rows or pins or ()))
    pinned = all_pins(pins or {})
    if pins and pinned and not any(run.label in pins or pin_of(run) in pinned for run in runs):
        raise OodloError("All the runs of this table have been removed. Choose others with report.rows.")
    _check_keys(settings, sections, runs, coming)
    labels = dict.fromkeys([*wanted, *filter(None, [settings.baseline])])
    named = {label: _runs_called(label, rows, (pins or {}).get(label, ()), settings) for label in labels}
    latest = max(sections, key=lambda section: section.asked_at)
    pool = [run for label in wanted for run in named[label]] or _around(latest, runs, settings)
    selections = {}
    panels = grouped(pool, lambda run: _values(run, settings.columns))
    for panel in sorted(panels, key=lambda panel: min(run.first_asked_at for run in panel)):
        kept = _on_the_same_data(panel, settings, named)
        heading = ", ".join(_values(kept[0], settings.columns))
        own = [_row(label, named[label], kept, settings) for label in wanted] or _labelled(kept, pool, settings)
        chosen = list(filter(None, own))
        if len(chosen) < len(wanted) and not settings.columns:
            raise _apart(wanted)
        baseline = _baseline(chosen, named, runs, settings)
        selections[heading] = Selection(replace(latest, rows=chosen), settings, baseline)
    all_chosen = [row for each in selections.values() for row in each.comparison.rows]
    shown = {run.name for row in all_chosen for run in row.asked}
    replaced = [
        f"The runs that {label} was chosen with have been removed or renamed, so it now shows others of that name."
        for label, own in (pins or {}).items()
        if label in named and own and not any(pin_of(run) in own for run in named[label])
    ]
    for heading, each in selections.items():
        omissions = _omissions(each.comparison.rows, rows, shown, settings)
        selections[heading] = replace(each, omissions=[*replaced, *omissions], beside=all_chosen)
    return selections


def _check_keys(
    settings: TableSettings, sections: Sequence[Comparison], runs: list[Run], coming: Collection[str]
) -> None:
    known = dict.fromkeys([*Metrics().by_key, *(key for each in sections for key in each.metrics.by_key), *coming])
    for key in settings.metrics:
        if key not in known:
            raise OodloError(f"report.metrics has the unknown metric '{key}'. Choose from: {', '.join(known)}.")
    for key in filter(None, [*settings.average, *settings.columns, settings.x]):
        if all(run.value_of(key) is None for run in runs):
            keys = dict.fromkeys(key.removesuffix(".name") for run in runs for key in run.flat_config)
            raise OodloError(f"No run has a value of '{key}', which the report is to go by. {suggestion(key, keys)}")


def _values(run: Run, keys: Sequence[str]) -> list[str]:
    return [as_text(run.value_of(key)) for key in keys]


def _runs_called(label: str, rows: Sequence[Row], pins: Collection[str], settings: TableSettings) -> list[Run]:
    """Those that a table was chosen with, or else those of that label or name. A bare name means no trial."""
    exact = [run for row in rows if row.label == label for run in row.asked]
    called = [run for row in rows for run in row.asked if run.label == label]
    runs = _of_the_latest_code(without_trials(called), settings) or exact
    if pinned := [run for row in rows for run in row.asked if run.results and pin_of(run) in pins]:
        # A run that the table has shown stays, although another command has since given it another name.
        pinned = [run for run in pinned if run.label == label or run.name in pins] or pinned
        free_keys = [*settings.average, *settings.columns]
        places = [_values(run, free_keys) for run in pinned]
        return [*pinned, *(run for run in runs if _values(run, free_keys) not in places)]
    if not runs:
        labels = list(dict.fromkeys(row.label for row in rows))
        hint = suggestion(label, labels) if len(labels) > 30 else f"Choose from: {'; '.join(labels)}."
        raise OodloError(f"There is no row '{label}' for report.rows or report.baseline. {hint}")
    return runs


def _of_the_latest_code(runs: list[Run], settings: TableSettings) -> list[Run]:
    """Of each definition, the version that was run last."""
    latest = []
    for same in grouped(runs, lambda run: [without_keys(run.definition, settings.average), _data(run, settings)]):
        latest += max((row.asked for row in rows_of(same, settings.average)), key=last_run_at)
    return latest


def _around(latest: Comparison, runs: list[Run], settings: TableSettings) -> list[Run]:
    """The latest command's section, and what else of its experiment belongs beside it."""
    own = {run for row in latest.rows for run in row.asked}
    first = latest.rows[0].asked[0]
    has_free_keys = settings.average or settings.columns
    beside = [run for run in runs if run.experiment == first.experiment and (run in own or run.label or has_free_keys)]
    real = without_trials(beside)
    finished = [run for row in rows_of(real) if row.runs for run in row.asked]
    namesakes = grouped((run for run in finished if run.label), lambda run: run.label)
    current = {run for each in namesakes for run in _of_the_latest_code(each, settings)}
    unnamed = [run for run in finished if not run.label]
    current |= set(unnamed) - superseded(unnamed).keys()
    return [run for run in finished if run in current] or real


def _data(run: Run, settings: TableSettings) -> object:
    """What the runs of one column agree in."""
    if not settings.average:
        return run.test_images
    data = {key: value for key, value in run.flat_config.items() if key.startswith(("data.", "scoring.max_images"))}
    return without_keys(data, settings.average)


def _on_the_same_data(runs: list[Run], settings: TableSettings, named: Mapping[str, list[Run]]) -> list[Run]:
    """Those on the images that most of the named rows have met, and of such images the latest."""
    members = [set(each) for each in named.values()]

    def likeliest(candidates: list[Run], key: Callable[[Run], object]) -> list[Run]:
        return max(
            grouped(candidates, key),
            key=lambda same: (sum(not each.isdisjoint(same) for each in members), max(run.asked_at for run in same)),
        )

    alike = likeliest(runs, lambda run: _data(run, settings))
    splits = grouped(alike, lambda run: _values(run, settings.average))
    tested_alike = [run for split in splits for run in likeliest(split, lambda run: run.test_images)]
    methods = grouped(tested_alike, lambda run: [run.label, _values(run, settings.average)])
    return [run for method in methods for run in likeliest(method, lambda run: run.images)]


def _row(label: str, runs: list[Run], kept: Collection[Run], settings: TableSettings) -> Row | None:
    chosen = set(kept)
    distinct = list({run.name: run for run in runs if run in chosen}.values())  # Experiments may share a run.
    if not distinct:
        return None
    rows = rows_of(distinct, settings.average, by_name=False)
    if len(rows) > 1:  # Namesakes in other experiments have no label to tell them by.
        latest = max(distinct, key=lambda run: run.asked_at)
        distinct = [run for run in distinct if run.experiment == latest.experiment]
        rows = rows_of(distinct, settings.average, by_name=False)
    if len(rows) > 1:
        choices = "; ".join(each.label for each in rows_of(distinct, settings.average))
        raise OodloError(f"'{label}' names several rows. Choose from: {choices}. Or delete some with `oodlo remove`.")
    name, *other_names = {run.label for run in distinct}
    is_renamed = name and not other_names and not label.startswith(f"{name} (")
    return replace(rows[0], name=name if is_renamed else label)


def _labelled(kept: list[Run], pool: list[Run], settings: TableSettings) -> list[Row]:
    """A row without a name goes by what sets it apart in the whole table, so that its columns can be joined."""
    free_keys = [*settings.average, *settings.columns]
    rows = rows_of(kept, free_keys)
    if not settings.columns:
        return rows
    labels = {run: row.label for row in rows_of(pool, free_keys) for run in row.asked}
    return [replace(row, name=row.name or labels.get(row.asked[0], row.label)) for row in rows]


def _baseline(rows: list[Row], named: Mapping[str, list[Run]], runs: list[Run], settings: TableSettings) -> Row | None:
    if not settings.baseline:
        return None
    images = {run.test_images for row in rows for run in row.asked}
    row = _row(
        settings.baseline, named[settings.baseline], [run for run in runs if run.test_images in images], settings
    )
    if row is None and not settings.columns:
        raise _apart([settings.baseline, *(each.label for each in rows)])
    return row and next((each for each in rows if each.asked[0].name == row.asked[0].name), row)


def _apart(labels: Sequence[str]) -> OodloError:
    return OodloError(
        f"The rows {', '.join(dict.fromkeys(labels))} were not tested on the same images, and so share no table. "
        "Evaluate them with the same data and OOD sets, or put their data side by side with report.columns=[data]."
    )


def _omissions(
    chosen: Sequence[Row], rows: Sequence[Row], shown: Collection[str], settings: TableSettings
) -> list[str]:
    """Other finished runs that a reader would take for one of the rows, and the splits that some row lacks."""
    sentences = []
    others = [run for row in rows for run in row.runs if run.name not in shown]
    splits = [{tuple(_values(run, settings.average)) for run in row.runs} for row in chosen]
    for row, own in zip(chosen, splits, strict=True):
        first = next((run for run in row.asked if run.label == row.label), row.asked[0])
        in_the_column = [run for run in others if _values(run, settings.columns) == _values(first, settings.columns)]
        alike = {
            run.name: _difference(run, first)
            for run in in_the_column
            if run.label == first.label and (run.label or _is_other_split(run, first))
        }
        if alike:
            reasons = some_of(dict.fromkeys(alike.values()), "; ")
            sentences.append(f"{row.label} leaves out {len(alike)} other run{'s' * (len(alike) > 1)}, with {reasons}.")
        if own and own != set().union(*splits):
            sentences.append(f"{row.label} lacks some values of {' and '.join(settings.average)} that other rows have.")
    return sentences


def _is_other_split(run: Run, shown: Run) -> bool:
    is_same_method = without_keys(run.definition, ["data"]) == without_keys(shown.definition, ["data"])
    return is_same_method and run.experiment == shown.experiment and run.value_of("data") == shown.value_of("data")


def _difference(run: Run, shown: Run) -> str:
    """In words that can go into a paper, and so without a path or a digest."""
    if run.value_of("data") != shown.value_of("data"):
        return f"data={run.value_of('data')}"
    keys = [key for key in ("data.unseen", *shown.definition, *run.definition) if run.value_of(key) is not None]
    differing = [key for key in dict.fromkeys(keys) if run.value_of(key) != shown.value_of(key)]
    words = [f"{key}={as_text(run.value_of(key))}" for key in differing if "/" not in str(run.value_of(key))]
    if words:
        return ", ".join(words[:3])
    if run.images != shown.images:
        return "other images"
    return "other settings" if run.definition != shown.definition else "another version of the code"
