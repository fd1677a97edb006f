"""The tables of a comparison, in no format yet."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, groupby, pairwise
from statistics import fmean, stdev

from oodlo.data.roles import ID, Role, stored_role
from oodlo.metrics.definitions import OOD_METRICS
from oodlo.runner.report.compare import Comparison, Row
from oodlo.runner.report.estimates import Estimate, Estimator
from oodlo.runner.report.published import leaderboard_for, published_for
from oodlo.runner.report.terminal import COUNTED_HEADINGS, follows_openood

Cell = str | Estimate | None

_HEADLINE_METRICS = ("auroc", "fpr_at_95_tpr")
PAPER_METRICS = ("fpr_at_95_tpr", "detection_error", "auroc", "aupr_in", "aupr_out")


@dataclass(frozen=True)
class Column:
    """A heading that ends in ↑ or ↓ says which value is the best. `published` figures are the paper's, not ours."""

    heading: str
    cells: Sequence[Cell]
    published: bool = False
    group: str = ""  # A heading above those of several columns.
    is_ranked: bool = True  # Otherwise its cells are not comparable, and none is the best.

    @property
    def title(self) -> str:
        return f"{self.group} {self.heading}".strip()

    @property
    def is_text(self) -> bool:
        return all(isinstance(cell, str) for cell in self.cells)


@dataclass(frozen=True)
class Table:
    """Rows compete for the best value within blocks, which have the numbers of rows in `block_sizes`."""

    name: str
    title: str
    columns: list[Column]
    block_sizes: Sequence[int] = ()  # With none, all rows are one block.
    digits: int = 2
    interval_digits: int = 1
    notes: Sequence[str] = ()
    marked: Sequence[tuple[int, int]] = ()  # Further cells to set in bold, by row and column.

    @cached_property
    def best(self) -> set[tuple[int, int]]:
        return {(row, at) for at in range(len(self.columns)) for row in self._best_rows(at)}.union(self.marked)

    @property
    def blocks(self) -> list[range]:
        ends = list(accumulate(self.block_sizes or [len(self.rows)], initial=0))
        return [range(start, end) for start, end in pairwise(ends)]

    @property
    def groups(self) -> list[tuple[str, int]]:
        """Each upper heading, and the number of columns under it. There are none if no column has one."""
        spans = [(name, len(list(same))) for name, same in groupby(column.group for column in self.columns)]
        return spans if any(name for name, _ in spans) else []

    def figure(self, value: float) -> str:
        return f"{value:z.{self.digits}f}"

    def bounds(self, interval: tuple[float, float]) -> list[str]:
        return [f"{end:.{self.interval_digits}f}" for end in interval]

    @property
    def rows(self) -> range:
        return range(len(self.columns[0].cells))

    def _best_rows(self, at: int) -> list[int]:
        column = self.columns[at]
        best = []
        if column.published or not column.is_ranked or not column.heading.endswith(("↑", "↓")):
            return []
        for block in self.blocks:
            # As printed, so that figures which read the same are marked the same.
            cells = ((row, column.cells[row]) for row in block)
            means = {row: float(self.figure(cell.mean)) for row, cell in cells if isinstance(cell, Estimate)}
            if len(set(means.values())) > 1:
                winner = (max if column.heading.endswith("↑") else min)(means.values())
                best += [row for row, mean in means.items() if mean == winner]
        return best


def tables_of(comparison: Comparison, estimator: Estimator) -> list[Table]:
    """The summary, and then those of each OOD set."""
    rows = comparison.rows
    labels = _labels(comparison)
    summary = [*labels, *_id_columns(comparison, estimator), *_mean_columns(comparison, estimator)]
    summary += hinge_column(rows)
    summary += _published(rows, [ID], "Accuracy", "accuracy")
    tables = [Table("summary", "Accuracy, and means over the real test OOD sets", summary)]
    if not comparison.sets:
        return tables
    for key in _HEADLINE_METRICS:
        metric = OOD_METRICS[key]
        columns = list(labels)
        for name in comparison.sets:
            cells = _cells(comparison, estimator, [name], key)
            columns.append(Column(f"{comparison.set_label(name)} {metric.arrow}", cells))
        tables.append(Table(key, f"{metric.name} on each OOD set", columns))
    return [*tables, _every_metric(comparison, estimator)]


def hinge_column(rows: Sequence[Row]) -> list[Column]:
    """The share of the members' training steps in which their margin acted. There is none if no loss has a hinge."""
    cells: list[Cell] = []
    for row in rows:
        by_run = [[member.get("hinge_active") for member in run.results["members"]] for run in row.runs]
        shares = [100 * fmean(members) for members in by_run if members and None not in members]
        cells.append(_over_seeds(shares, row))
    return [Column("Hinge active", cells)] if any(cells) else []


def _over_seeds(figures: Sequence[float], row: Row) -> Estimate | None:
    """None unless each run has the figure, because the row's label counts all its seeds."""
    if not figures or len(figures) < len(row.runs):
        return None
    return Estimate(fmean(figures), stdev(figures) if figures[1:] else None)


def _cells(comparison: Comparison, estimator: Estimator, sets: Sequence[str], key: str) -> list[Cell]:
    return [estimator.estimate(row.runs, sets, key) for row in comparison.rows]


def _id_columns(comparison: Comparison, estimator: Estimator) -> list[Column]:
    rows = comparison.rows
    if any(len(run.results.get("classes", ())) == 1 for row in rows for run in row.runs):
        return []
    columns = []
    for key, metric in comparison.metrics.inside.items():
        cells = [estimator.estimate(row.runs, [ID], key) for row in rows]
        columns.append(Column(metric.heading, cells))
        if key == "accuracy":
            columns.append(Column("Test error ↓", [cell and cell.complement() for cell in cells]))
    return columns


def _mean_columns(comparison: Comparison, estimator: Estimator) -> list[Column]:
    metrics = comparison.metrics.ood
    means: list[tuple[str, Sequence[str], Iterable[str]]] = []
    if comparison.tested != comparison.noise:
        means.append(("", comparison.tested, metrics))
    if comparison.noise:
        means.append(("Noise ", comparison.noise, _HEADLINE_METRICS))
    for group, names in comparison.groups.items():
        means.append((f"{group} ", names, (*_HEADLINE_METRICS, "fpr_at_95_tpr_ood_positive")))
    columns = []
    for prefix, sets, keys in means:
        for key in keys:
            columns.append(Column(prefix + metrics[key].heading, _cells(comparison, estimator, sets, key)))
    return columns


def _every_metric(comparison: Comparison, estimator: Estimator) -> Table:
    rows = comparison.rows
    names = list(comparison.sets)
    columns = [Column("OOD set", [comparison.set_label(name) for name in names for _ in rows])]
    for label in _labels(comparison):
        columns.append(Column(label.heading, [*label.cells] * len(names)))
    for key, metric in comparison.metrics.ood.items():
        cells = [cell for name in names for cell in _cells(comparison, estimator, [name], key)]
        columns.append(Column(metric.heading, cells))
    for key in PAPER_METRICS:
        columns += _published(rows, names, OOD_METRICS[key].name, key)
    columns += _published(rows, names, "FPR@95 over 5 partitions", "fpr_mean", "fpr_deviation")
    return Table("metrics", "Every metric on each OOD set", columns, [len(rows)] * len(names))


def threshold_table(comparison: Comparison) -> Table | None:
    """What each row's threshold accepts and catches, and its forecast."""

    column = partial(_stored_column, comparison)
    sets = dict.fromkeys([*comparison.tested, *comparison.noise])
    columns = [
        *column("Promised", ID, "acceptance/promised"),
        *column("Accepted", ID, "acceptance/accepted"),
        *(each for name in sets for each in column(f"Caught: {name} ↑", name, "acceptance/caught")),
        *column("Forecast AUROC ↑", ID, "forecast/auroc"),
        *column("Forecast FPR@95 ↓", ID, "forecast/fpr_at_95_tpr"),
    ]
    title = "The target TPR (Promised), the share of test images that is accepted, and the OOD images caught"
    return Table("promises", title, [*_labels(comparison), *columns]) if columns else None


def pixel_table(comparison: Comparison) -> Table | None:
    columns = [
        column
        for name in comparison.sets
        for key, heading in (("auroc", "AUROC ↑"), ("pro", "PRO ↑"))
        for column in _stored_column(comparison, f"{name}: {heading}", name, f"pixels/{key}")
    ]
    title = "The anomaly maps against the masks: the pixels' AUROC, and the per-region overlap"
    return Table("pixels", title, [*_labels(comparison), *columns]) if columns else None


def shift_table(comparison: Comparison) -> Table | None:
    sets = comparison.rows[0].asked[0].sets
    columns = []
    for name in (name for name, facts in sets.items() if stored_role(name, facts) is Role.SHIFTED):
        for key, heading in (("accuracy", "Accuracy ↑"), ("accepted", "Accepted ↑")):
            columns += _stored_column(comparison, f"{name}: {heading}", name, key)
    for name in comparison.tested:
        for key in _HEADLINE_METRICS:
            heading = f"Full spectrum, {name}: {OOD_METRICS[key].heading}"
            columns += _stored_column(comparison, heading, name, f"full_spectrum/{key}")
    title = "Covariate shift, and the full-spectrum metrics, which count the shifted images as in-distribution"
    return Table("shift", title, [*_labels(comparison), *columns]) if columns else None


def openood_table(comparison: Comparison) -> Table | None:
    if not follows_openood(comparison.rows[0].asked[0].config):
        return None
    columns = [
        column
        for name in comparison.sets
        for key, heading in COUNTED_HEADINGS.items()
        for column in _stored_column(comparison, f"{comparison.set_label(name)}: {heading}", name, f"by_count/{key}")
    ]
    title = "AUPR from the sets' raw counts, as OpenOOD reports it"
    return Table("openood", title, [*_labels(comparison), *columns]) if columns else None


def leaderboard_table(comparison: Comparison) -> Table | None:
    boards = [leaderboard_for(row.asked[0].config) for row in comparison.rows]
    board = max(boards, key=len)
    if not board:
        return None
    columns = [
        Column(f"{group} AUROC", [Estimate(figures[at], None) for figures in board.values()], published=True)
        for at, group in enumerate(("near", "far"))
    ]
    title = "Published by OpenOOD for this network, fitted on all training images, and not measured here"
    return Table("leaderboard", title, [Column("Method", list(board)), *columns])


def _stored_column(comparison: Comparison, heading: str, name: str, metric: str) -> list[Column]:
    """Of one set's metric, without intervals. There is none if no run has that figure."""
    cells = [Estimator(None).estimate(row.runs, [name], metric) for row in comparison.rows]
    return [Column(heading, cells)] if any(cells) else []


def _labels(comparison: Comparison) -> list[Column]:
    def seeds(row: Row) -> str:
        return str(len(row.runs)) if len(row.runs) == len(row.asked) else f"{len(row.runs)} of {len(row.asked)}"

    keys = [Column(key, [row.values[key] for row in comparison.rows]) for key in comparison.keys]
    names = [Column("Name", [row.name or "" for row in comparison.rows])]
    return [*(names if any(names[0].cells) else []), *keys, Column("Seeds", [seeds(row) for row in comparison.rows])]


def _published(rows: Sequence[Row], sets: Sequence[str], heading: str, key: str, spread: str = "") -> list[Column]:
    """A column of the paper's figures, if it has any for these rows."""
    by_row = [published_for(row.runs[0]) if row.runs else {} for row in rows]
    figures = [each.get(name, {}) for name in sets for each in by_row]
    cells = [Estimate(each[key], each.get(spread)) if key in each else None for each in figures]
    return [Column(f"Paper: {heading}", cells, published=True)] if any(cells) else []
