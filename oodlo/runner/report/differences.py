"""Each row's paired difference from the baseline, alone and beside its figures as a verdict."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oodlo.data.roles import ID
from oodlo.metrics.intervals import paired_interval
from oodlo.runner.report.collect import Run
from oodlo.runner.report.estimates import Estimate, Estimator, is_redefined
from oodlo.runner.report.selection import Selection
from oodlo.runner.report.tables import Column, Table, hinge_column

Pairs = list[tuple[Run, Run]]


def differences_table(selection: Selection, estimator: Estimator) -> Table | None:
    baseline = selection.baseline
    rows = [row for row in selection.comparison.rows if row is not baseline]
    if not (baseline and rows):
        return None
    metrics = selection.metrics
    subjects = [(heading, sets, key) for heading, sets in selection.means for key in metrics.ood]
    subjects += [("ID", [ID], key) for key in metrics.inside]
    paired = [_pairs(row.runs, baseline.runs, selection.settings.average) for row in rows]
    count = max(1, len(subjects) * sum(map(bool, paired)))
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
