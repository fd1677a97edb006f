"""The field's table, with methods as rows and metrics under each OOD set, and the rows' paired differences."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from oodlo.data.roles import ID
from oodlo.detectors.spec import departure
from oodlo.metrics.definitions import OOD_METRICS, Metrics
from oodlo.metrics.intervals import paired_interval
from oodlo.runner.report.collect import Run
from oodlo.runner.report.compare import Row
from oodlo.runner.report.estimates import Estimate, Estimator, is_redefined
from oodlo.runner.report.published import has_odins_weights, is_whole, published_odin, published_open_set
from oodlo.runner.report.selection import Selection
from oodlo.runner.report.tables import Cell, Column, Table, hinge_column
from oodlo.runner.report.terminal import FOOTNOTE

Pairs = list[tuple[Run, Run]]


def paper_table(selection: Selection) -> Table:
    comparison = selection.comparison
    rows = comparison.rows
    estimator = Estimator(None)
    first = rows[0].asked[0]
    runs = [run for row in rows for run in row.runs]
    odin_rows = _odin_rows(rows)
    odin = published_odin(odin_rows[0].asked[0]) if odin_rows else {}
    columns = [Column("Method", [row.label for row in rows])]
    for heading, sets in [*((name, [name]) for name in comparison.tested), *selection.means]:
        for key, metric in selection.metrics.ood.items():
            cells = [estimator.estimate(row.runs, sets, key) for row in rows]
            columns.append(Column(metric.heading, cells, group=heading, is_ranked=not is_redefined(runs, key)))
        if heading in odin:
            columns += _odin_columns([row in odin_rows for row in rows], odin[heading], selection.metrics, heading)
    for key, id_metric in selection.metrics.inside.items():
        cells = [estimator.estimate(row.runs, [ID], key) for row in rows]
        columns.append(Column(id_metric.heading, cells, group="ID", is_ranked=not is_redefined(runs, key)))
    title = f"OOD detection ({first.config['data']['name']}), in percent"
    notes = list(_notes(selection))
    if any(column.published for column in columns):
        notes.append(_odin_note(odin_rows[0].asked[0], [name for name in comparison.tested if name in odin]))
    return Table("paper", title, columns, digits=selection.settings.digits, notes=notes)


def side_by_side(tables: Mapping[str, Table]) -> Table:
    """One table of several, each under its heading. Rows are joined by their labels."""
    first, *others = tables.values()
    if not others:
        return first
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.columns[0].cells))
    columns = [replace(first.columns[0], cells=labels)]
    marked = []
    for heading, table in tables.items():
        own = list(table.columns[0].cells)
        marked += [(labels.index(own[row]), len(columns) + at - 1) for row, at in table.marked]
        for column in table.columns[1:]:
            by_label = dict(zip(own, column.cells, strict=True))
            cells: list[Cell] = [by_label.get(label, "" if column.is_text else None) for label in labels]
            columns.append(replace(column, cells=cells, group=f"{heading}: {column.group}".removesuffix(": ")))
    notes = [
        note if all(note in each.notes for each in tables.values()) else f"{heading}: {note}"
        for heading, table in tables.items()
        for note in table.notes
    ]
    title = first.title if all(each.title == first.title for each in others) else "OOD detection, in percent"
    return replace(first, title=title, columns=columns, notes=list(dict.fromkeys(notes)), marked=marked)


def open_set_table(selections: Mapping[str, Selection]) -> Table:
    """By data set, with the published rows in a block of their own."""
    tables = {}
    for data, selection in selections.items():
        table = paper_table(selection)
        own = [replace(each, group="") for each in table.columns if each.group in ("", "unseen", "ID")]
        tables[data] = replace(table, columns=own)
    ours = side_by_side(tables)
    methods = list(published_open_set(""))
    columns = [replace(ours.columns[0], cells=[*ours.columns[0].cells, *(f"Published: {each}" for each in methods)])]
    for column in ours.columns[1:]:
        data = column.group or next(iter(selections))
        figures = published_open_set(data if column.heading == OOD_METRICS["auroc"].heading else "").values()
        cells = [*column.cells, *(None if each is None else Estimate(each) for each in figures)]
        columns.append(replace(column, cells=cells, group=data))
    note = (
        "The published rows are as later papers quote them, and were not measured here. They have other networks and "
        "far longer training, and OSRCI also has other splits of the classes."
    )
    sizes = [len(ours.rows), len(methods)]
    return replace(
        ours, title="Open-set recognition, in percent", columns=columns, block_sizes=sizes, notes=[*ours.notes, note]
    )


def _odin_rows(rows: Sequence[Row]) -> list[Row]:
    """Those that ODIN's published figures stand beside: ODIN on its own network, or else on any like it."""
    odin_rows = [
        row for row in rows if row.asked[0].config["detector"]["name"] == "odin" and published_odin(row.asked[0])
    ]
    return [row for row in odin_rows if has_odins_weights(row.asked[0])] or odin_rows


def _odin_columns(is_odin: Sequence[bool], figures: dict[str, float], metrics: Metrics, group: str) -> Iterator[Column]:
    for key, metric in metrics.ood.items():
        if key in figures:
            cells = [Estimate(figures[key], None) if wanted else None for wanted in is_odin]
            yield Column(f"Paper: {metric.name}", cells, published=True, group=group)


def _odin_note(run: Run, sets: Sequence[str]) -> str:
    weights = "the same weights" if has_odins_weights(run) else "other weights"
    note = f"The paper's columns are ODIN's figures (Liang et al., 2018), from {weights}, and not measured here."
    if smaller := [name for name in (ID, *sets) if not is_whole(run, name)]:
        note += f" Ours are from another number of images of: {', '.join(smaller)}."
    return note


def _notes(selection: Selection) -> Iterator[str]:
    rows = selection.comparison.rows
    counts = {len(row.runs) for row in rows}
    if keys := selection.settings.average:
        listing = ", ".join(f"{len(row.runs)} for {row.label}" for row in rows)
        seeds = f"Means ± standard deviations over the seeds and {' and '.join(keys)}. The runs: {listing}."
    elif counts == {1}:
        seeds = "Each row is one run."
    elif len(counts) == 1:
        seeds = f"Means ± standard deviations over {min(counts)} seeds."
    else:
        listing = ", ".join(f"{len(row.runs)} for {row.label}" for row in rows)
        seeds = f"Means ± standard deviations over the seeds: {listing}."
    seed_sets = {frozenset(tuple(run.seeds.values()) for run in row.runs) for row in rows if row.runs}
    if len(counts) == 1 < len(seed_sets):
        seeds += " The rows do not all have the same seeds."
    positive = FOOTNOTE if "fpr_at_95_tpr_ood_positive" in selection.metrics.ood else ""
    if "fpr_at_95_tpr" in selection.metrics.ood:
        positive = f"FPR@95 is the share of OOD images accepted when 95% of ID images are. {positive}"
    yield f"{seeds} The best is bold. {positive}".strip()
    tuned = [f"{row.label}: {_tuned(row.runs)}" for row in rows if _tuned(row.runs)]
    if tuned:
        yield f"Tuned on the validation OOD set, seed by seed. {'. '.join(tuned)}."
    for row in rows:
        if note := departure(row.asked[0].config["detector"]):
            yield f"{row.label}: {note}"
    if unfinished := [row.label for row in rows if len(row.runs) < len(row.asked)]:
        yield f"Some runs are missing from: {', '.join(unfinished)}."
    if outdated := [row.label for row in rows if any(run.outdated_sets for run in row.runs)]:
        yield f"The figures on the crop sets are outdated, and must be evaluated again, in: {', '.join(outdated)}."
    if changed := [row.label for row in _of_older_code(rows, selection.beside)]:
        yield f"The code has changed since these were run: {', '.join(changed)}."
    for key in selection.metrics.by_key:
        if is_redefined([run for row in rows for run in row.runs], key):
            yield f"The code or the options of {key} differ between runs. A row that has both has no mean of it."
    yield from selection.omissions


def _of_older_code(rows: Sequence[Row], beside: Sequence[Row]) -> list[Row]:
    """Older than the files, or than what another row or column has for the same targets."""
    runs = sorted((run for row in (*rows, *beside) for run in row.runs), key=lambda run: run.asked_at)
    older = {run for run in runs if run.changed_code or run.has_older_code}
    latest = {tuple(targets): digests for run in runs if run not in older for targets, digests in run.own_code}
    older |= {run for run in runs for targets, digests in run.own_code if digests != latest.get(tuple(targets))}
    return [row for row in rows if older.intersection(row.runs)]


def _tuned(runs: Sequence[Run]) -> str:
    texts = []
    for key in dict.fromkeys(key for run in runs for key in run.results.get("tuned", {})):
        values = [str(run.results["tuned"].get(key)).removesuffix(".0") for run in runs]
        texts.append(f"{key} = {values[0] if len(set(values)) == 1 else ', '.join(values)}")
    return "; ".join(texts)


def comparison_count(selection: Selection) -> int:
    """The cells of its `differences_table`."""
    return len(_subjects(selection)) * sum(map(bool, _paired(selection).values()))


def _subjects(selection: Selection) -> list[tuple[str, list[str], str]]:
    """The heading, the sets and the metric of each column of differences."""
    subjects = [(heading, sets, key) for heading, sets in selection.means for key in selection.metrics.ood]
    return subjects + [("ID", [ID], key) for key in selection.metrics.inside]


def _paired(selection: Selection) -> dict[Row, Pairs]:
    baseline = selection.baseline
    if not baseline:
        return {}
    rows = [row for row in selection.comparison.rows if row is not baseline]
    return {row: _pairs(row.runs, baseline.runs, selection.settings.average) for row in rows}


def differences_table(selection: Selection, estimator: Estimator, count: int) -> Table | None:
    """The intervals are corrected for `count` comparisons, which are those under all the table's headings."""
    baseline = selection.baseline
    by_row = _paired(selection)
    if not (baseline and by_row):
        return None
    rows = list(by_row)
    paired = list(by_row.values())
    metrics = selection.metrics
    subjects = _subjects(selection)
    columns = [Column("Method", [row.label for row in rows]), Column("Seeds", [str(len(pairs)) for pairs in paired])]
    marked = []
    for heading, sets, key in subjects:
        cells = [_difference(pairs, sets, key, estimator, count) for pairs in paired]
        marked += [(row, len(columns)) for row, cell in enumerate(cells) if _is_clear(cell, paired[row])]
        columns.append(Column(f"Δ {metrics.by_key[key].name}", cells, group=heading))
    method = (
        f"Each row less {baseline.label}, over the seeds that both have. The intervals cover the variation between "
        f"seeds and the sampling of the test images. They are corrected for {count} comparisons by Bonferroni's "
        "method, so that all hold at once in 95% of cases. A difference whose interval excludes 0 is bold."
    )
    notes = [method]
    if any(len(pairs) == 1 for pairs in paired):
        notes.append("With one seed, an interval covers only the test images, and nothing is bold.")
    if not all(metrics.by_key[key].is_share for _, _, key in subjects):
        notes.append("For a metric of your own, an interval covers only the seeds.")
    digits = selection.settings.digits
    title = f"Paired differences from {baseline.label}, in points"
    return Table("differences", title, columns, (), digits, digits, notes, marked)


def _pairs(ours: Sequence[Run], theirs: Sequence[Run], averaged: Sequence[str]) -> Pairs:
    by_seeds = _by_seeds(theirs, averaged)
    return [(run, by_seeds[key]) for key, run in _by_seeds(ours, averaged).items() if key in by_seeds]


def _by_seeds(runs: Sequence[Run], averaged: Sequence[str]) -> dict[object, Run]:
    """Checkpoints of one name all have the same seeds, and count by the names of their files."""
    seen = Counter[object]()
    by_seeds: dict[object, Run] = {}
    for run in sorted(runs, key=lambda run: str(run.config["checkpoint"]["path"])):
        seeds = *run.seeds.values(), *(str(run.value_of(key)) for key in averaged)
        seen[seeds] += 1
        by_seeds[seeds, seen[seeds]] = run
    return by_seeds


def _difference(pairs: Pairs, sets: Sequence[str], key: str, estimator: Estimator, count: int) -> Estimate | None:
    figures = np.array([[run.table.mean(sets, key) for run in pair] for pair in pairs], float)
    if not pairs or np.isnan(figures).any() or is_redefined([run for pair in pairs for run in pair], key):
        return None
    ours, theirs = (estimator.draws(runs, sets, key) for runs in zip(*pairs, strict=True))
    draws = np.zeros(1) if ours is None or theirs is None else ours - theirs
    mean, margin = paired_interval(figures[:, 0] - figures[:, 1], draws, count)
    is_known = len(pairs) > 1 or len(draws) > 1
    return Estimate(mean, None, (mean - margin, mean + margin) if is_known else None)


def _is_clear(cell: Estimate | None, pairs: Pairs) -> bool:
    return bool(cell and cell.interval and len(pairs) > 1 and not cell.interval[0] <= 0 <= cell.interval[1])


def verdict_table(selection: Selection, paper: Table, differences: Table) -> Table | None:
    """The two tables side by side. There is none unless a row was trained with a hinge."""
    rows = selection.comparison.rows
    hinge = hinge_column(rows)
    if not hinge:
        return None
    compared = [row for row in rows if row is not selection.baseline]
    columns = [paper.columns[0], Column("Seeds", [str(len(row.runs)) for row in rows]), *paper.columns[1:]]
    marked = []
    for at, column in enumerate(differences.columns):
        if not column.is_text:
            cells = dict(zip(compared, column.cells, strict=True))
            marked += [(rows.index(compared[row]), len(columns)) for row, place in differences.marked if place == at]
            columns.append(replace(column, cells=[cells.get(row) for row in rows]))
    notes = [*paper.notes, *differences.notes, "Hinge active is the share of training steps in which the margin acted."]
    title = f"{paper.title}. {differences.title}"
    return Table("verdict", title, [*columns, *hinge], (), paper.digits, paper.digits, notes, marked)
