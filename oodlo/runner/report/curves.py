"""ROC and PR curves, ablation curves and training curves."""

import csv
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from oodlo.data.roles import ID, real_and_noise
from oodlo.metrics.definitions import OOD_METRICS
from oodlo.metrics.per_image import ImageResults, Roc, reliability, risks, roc_of
from oodlo.runner.report.collect import Run
from oodlo.runner.report.compare import SYMBOLS, Comparison, Row, as_text, grouped, rows_of
from oodlo.runner.report.drawing import add_legend, line_style, panels, readable
from oodlo.runner.report.estimates import Estimator, id_results
from oodlo.runner.report.selection import Selection
from oodlo.system.files import read_arrays

_CURVE_POINTS = 500
_COLUMN_INCHES = 3.25
_MOST_NAMED = 20
_TRAINING_CURVES = {
    "train/loss": "Training loss",
    "val/accuracy": "Validation accuracy",
    "val/ood/detection_error": "Validation detection error",
}


def roc_curves(comparison: Comparison) -> Figure | None:
    return _threshold_curves(
        comparison, lambda roc: (roc.fpr, roc.tpr), "OOD accepted (FPR), %", "ID accepted (TPR), %"
    )


def pr_curves(comparison: Comparison) -> Figure | None:
    return _threshold_curves(
        comparison, lambda roc: (roc.tpr[1:], roc.precision[1:]), "Recall of ID, %", "Precision, %"
    )


def _threshold_curves(
    comparison: Comparison, curve: Callable[[Roc], tuple[np.ndarray, np.ndarray]], x: str, y: str
) -> Figure | None:
    if not comparison.sets:
        return None
    figure, grid = panels(len(comparison.sets), 4, (2.9, 2.7))
    for index, row in enumerate(comparison.finished):
        scores = read_arrays(row.runs[0].folder.scores_path)
        for axes, name in zip(grid, comparison.sets, strict=True):
            points = 100 * np.array(curve(roc_of(scores[ID], scores[name])))
            kept = np.unique(np.linspace(0, points.shape[1] - 1, _CURVE_POINTS).round().astype(int))
            axes.plot(*points[:, kept], **line_style(index))
            axes.set(title=readable(comparison.set_label(name)), xlabel=x, ylabel=y, xlim=(-2, 102))
    if len(comparison.rows) > 1:
        add_legend(figure, grid[0].lines, (row.label for row in comparison.finished))
    return figure


def ablation_curves(comparison: Comparison, estimator: Estimator) -> Figure | None:
    """Along the key with the most values. Each combination of the other keys is a line."""
    rows = comparison.finished
    if len(rows) < 2 or not comparison.sets:
        return None
    if all(row.name for row in rows):
        rows = [Row({"name": row.label}, row.asked) for row in rows]
    if not rows[0].values:
        return None
    key = max(rows[0].values, key=lambda each: len({row.values[each] for row in rows}))
    lines = grouped(rows, lambda row: _without(row, key).values)
    points = {_without(line[0], key).label: {row.values[key]: row.runs for row in line} for line in lines}
    headline = (*comparison.tested, *comparison.noise)
    subjects = {comparison.set_label(name): [name] for name in comparison.sets if name not in headline}
    if comparison.tested:
        title = "mean of noise" if comparison.tested == comparison.noise else "mean of the real test sets"
        subjects[title] = comparison.tested
    plots = [(title, sets, metric) for title, sets in subjects.items() for metric in ("auroc", "fpr_at_95_tpr")]
    figure, grid = panels(len(plots), 4, (3.0, 2.9))
    for axes, (title, sets, metric) in zip(grid, plots, strict=True):
        _plot_along(axes, points.values(), partial(estimator.mean_and_margin, sets=sets, key=metric))
        axes.set(title=readable(title), xlabel=key, ylabel=OOD_METRICS[metric].heading)
    if len(lines) > 1:
        add_legend(figure, grid[0].containers, points)
    return figure


def column_figure(selections: Mapping[str, Selection], key: str, estimator: Estimator) -> Figure:
    """The chosen metrics along a key, one panel above the other, as wide as a paper's column."""
    lines: dict[str, dict[str, list[Run]]] = {}
    for heading, selection in selections.items():
        runs = [run for row in selection.comparison.rows for run in row.runs]
        is_named_by_key = all(len({str(run.value_of(key)) for run in same}) == 1 for same in grouped(runs, _name))
        free_keys = [key, *selection.settings.average]
        for line in rows_of(runs, free_keys, by_name=not is_named_by_key):
            points = grouped(line.runs, lambda run: run.value_of(key))
            lines[f"{heading} {line.label}".strip()] = {as_text(same[0].value_of(key)): same for same in points}
    first = next(iter(selections.values()))
    figure, grid = panels(len(first.metrics.by_key), 1, (_COLUMN_INCHES, 2.0))
    for axes, (name, metric) in zip(grid, first.metrics.by_key.items(), strict=True):

        def estimate(runs: Sequence[Run], name: str = name) -> tuple[float, float]:
            real, noise = real_and_noise(runs[0].sets, runs[0].config)
            return estimator.mean_and_margin(runs, [ID] if name in first.metrics.inside else real or noise, name)

        _plot_along(axes, lines.values(), estimate)
        axes.set(xlabel=SYMBOLS.get(key, key), ylabel=metric.heading)
    if len(lines) > 1:
        add_legend(figure, grid[0].containers, lines)
    return figure


def _name(run: Run) -> str | None:
    return run.label


def _plot_along(
    axes: Axes, lines: Collection[Mapping[str, list[Run]]], estimate: Callable[[list[Run]], tuple[float, float]]
) -> None:
    """Each line has the runs at some ticks. `estimate` gives their mean, and half the width of its interval."""
    ticks = list(dict.fromkeys(tick for line in lines for tick in line))
    joined = False  # A line between two names would suggest that something lies between them.
    with suppress(ValueError):
        ticks = sorted(ticks, key=lambda tick: float(tick or "-inf"))
        joined = all(ticks)
    for index, line in enumerate(lines):
        shift = (0.15 if joined else 0.5) * (index - (len(lines) - 1) / 2) / len(lines)
        x, y, error = np.array(sorted((ticks.index(tick) + shift, *estimate(runs)) for tick, runs in line.items())).T
        style: dict[str, Any] = line_style(index) | ({} if joined else {"linestyle": "none"})
        axes.errorbar(x, y, error, marker="os^D"[index // 10 % 4], markersize=4, capsize=2, **style)
    axes.set_xticks(range(len(ticks)), [readable(tick or "none", 20) for tick in ticks], rotation=30, ha="right")
    axes.set_xlim(-0.5, len(ticks) - 0.5)


def training_curves(comparison: Comparison) -> Figure | None:
    """One line for each member, with a dot on its chosen epoch. Rows that differ only in scoring are drawn once."""
    trained_here = [row for row in comparison.finished if row.runs[0].results["members"][0]["epochs"]]
    families = grouped(trained_here, lambda row: row.runs[0].results["ensemble"])
    if not families:
        return None
    rows = [max(family, key=lambda each: len(each.runs[0].results["members"])) for family in families]
    # A single point is no curve.
    drawn = []
    for row in rows:
        by_column = {name: _member_curves(row.runs[0], name) for name in _TRAINING_CURVES}
        drawn.append({name: curves for name, curves in by_column.items() if curves})
    width = max(map(len, drawn))
    if not width:
        return None
    figure, grid = panels(len(rows) * width, width, (3.6, 2.3))
    for index, (row, columns) in enumerate(zip(rows, drawn, strict=True)):
        trained = {key: value for key, value in row.values.items() if not key.startswith(("detector", "tuning"))}
        own = grid[index * width : (index + 1) * width]
        for unused in own[len(columns) :]:
            unused.set_axis_off()
        for axes, (column, curves) in zip(own, columns.items(), strict=False):
            for member, (points, chosen) in enumerate(curves):
                axes.plot(list(points), list(points.values()), **line_style(member))
                axes.plot(chosen, points.get(chosen, np.nan), "o", color=line_style(member)["color"])
            axes.set(xlabel="Epoch", ylabel=_TRAINING_CURVES[column])
            axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        own[0].set_title(
            readable(Row(trained, row.asked, row.name).label, 45) if row.name or any(trained.values()) else "",
            loc="left",
        )
    members = range(min(_MOST_NAMED, max(len(curves) for columns in drawn for curves in columns.values())))
    handles = [*(Line2D([], [], **line_style(at)) for at in members), Line2D([], [], color="0.3", marker="o", ls="")]
    add_legend(figure, handles, [*(f"member {at}" for at in members), "the chosen epoch"])
    return figure


def _member_curves(run: Run, column: str) -> list[tuple[dict[int, float], int]]:
    """Each member's values by epoch, and its chosen epoch."""
    curves = []
    for index, member in enumerate(run.results["members"]):
        with suppress(FileNotFoundError, KeyError, ValueError, csv.Error):  # The figures do not depend on this file.
            points = run.folder.ensemble.member(index).curve(column)
            if len(points) > 1:
                curves.append((points, member["chosen_epoch"]))
    return curves


def _without(row: Row, key: str) -> Row:
    return Row({other: value for other, value in row.values.items() if other != key}, row.asked)


def risk_coverage_curves(comparison: Comparison) -> Figure | None:
    def curve(images: ImageResults) -> tuple[np.ndarray, np.ndarray] | None:
        if images.correct is None:
            return None
        kept = np.unique(np.linspace(0, len(images) - 1, _CURVE_POINTS).round().astype(int))
        return (kept + 1) / len(images), risks(images.scores, images.correct)[kept]

    return _id_curves(comparison, curve, "ID images accepted (coverage), %", "Errors among them (risk), %")


def reliability_diagram(comparison: Comparison) -> Figure | None:
    def curve(images: ImageResults) -> tuple[np.ndarray, np.ndarray] | None:
        if images.correct is None or images.confidences is None:
            return None
        return reliability(images.confidences, images.correct)[1:]

    figure = _id_curves(comparison, curve, "Confidence, %", "Accuracy, %", marker="o")
    if figure:
        figure.axes[0].plot([0, 100], [0, 100], color="0.6", linestyle=":", zorder=0)
    return figure


def _id_curves(
    comparison: Comparison,
    curve: Callable[[ImageResults], tuple[np.ndarray, np.ndarray] | None],
    x: str,
    y: str,
    marker: str = "",
) -> Figure | None:
    if len(comparison.finished[0].runs[0].results["classes"]) == 1:
        return None
    figure, (axes,) = panels(1, 1, (5, 3.2))
    labels = []
    for index, row in enumerate(comparison.finished):
        if points := curve(id_results(row.runs[0])):
            axes.plot(*100 * np.array(points), marker=marker, markersize=3, **line_style(index))
            labels.append(row.label)
    axes.set(xlabel=x, ylabel=y, xlim=(-2, 102))
    if labels and len(comparison.rows) > 1:
        add_legend(figure, list(axes.lines), labels)
    return figure if labels else None
