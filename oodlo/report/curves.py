"""Histograms of scores, ROC and PR curves, ablation curves and training curves."""

import csv
from collections.abc import Callable, Mapping
from contextlib import suppress
from statistics import fmean, stdev
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from oodlo.files import read_arrays
from oodlo.method.metrics import accepted_shares, counts_by_score, precision
from oodlo.report.collect import Run
from oodlo.report.compare import Comparison, Row, grouped
from oodlo.report.drawing import add_legend, line_style, panels, readable, rendered
from oodlo.report.messages import NOISES
from oodlo.report.terminal import HEADINGS, set_label

_CURVE_POINTS = 500
_TRAINING_CURVES = {
    "train/loss": "Training loss",
    "val/accuracy": "Validation accuracy",
    "val/ood/detection_error": "Validation detection error",
}
_MOST_PANELS = 28


def roc_curves(comparison: Comparison) -> Figure | None:
    return _threshold_curves(comparison, lambda tpr, fpr: (fpr, tpr), "OOD accepted (FPR), %", "ID accepted (TPR), %")


def pr_curves(comparison: Comparison) -> Figure | None:
    return _threshold_curves(
        comparison, lambda tpr, fpr: (tpr[1:], precision(tpr, fpr)[1:]), "Recall of ID, %", "Precision, %"
    )


def _threshold_curves(
    comparison: Comparison, curve: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]], x: str, y: str
) -> Figure | None:
    if not comparison.sets:
        return None
    figure, grid = panels(len(comparison.sets), 4, (2.9, 2.7))
    for index, row in enumerate(comparison.finished):
        scores = read_arrays(row.runs[0].folder.scores_path)
        for axes, name in zip(grid, comparison.sets, strict=True):
            points = 100 * np.array(curve(*map(accepted_shares, counts_by_score(scores["id"], scores[name]))))
            kept = np.unique(np.linspace(0, points.shape[1] - 1, _CURVE_POINTS).round().astype(int))
            axes.plot(*points[:, kept], **line_style(index))
            axes.set(title=readable(comparison.set_label(name)), xlabel=x, ylabel=y, xlim=(-2, 102))
    if comparison.keys:
        add_legend(figure, grid[0].lines, (row.label for row in comparison.finished))
    return figure


def ablation_curves(comparison: Comparison) -> Figure | None:
    """Along the key with the most values. Each combination of the other keys is a line."""
    rows = comparison.finished
    if len(rows) < 2 or not comparison.sets:
        return None
    key = max(comparison.keys, key=lambda each: len({row.values[each] for row in rows}))
    ticks = list(dict.fromkeys(row.values[key] for row in rows))
    joined = False  # A line between two names would suggest that something lies between them.
    with suppress(ValueError):
        ticks, joined = sorted(ticks, key=float), True
    lines = grouped(rows, lambda row: _without(row, key).values)
    headline = (*comparison.tested, *comparison.noise)
    subjects = {comparison.set_label(name): [name] for name in comparison.sets if name not in headline}
    if comparison.tested:
        title = "mean of noise" if comparison.tested == comparison.noise else "mean of the real test sets"
        subjects[title] = comparison.tested
    plots = [(title, sets, metric) for title, sets in subjects.items() for metric in ("auroc", "fpr_at_95_tpr")]
    figure, grid = panels(len(plots), 4, (3.0, 2.9))
    for axes, (title, sets, metric) in zip(grid, plots, strict=True):
        for index, line in enumerate(lines):
            values = [[fmean(run.results["ood"][name][metric] for name in sets) for run in row.runs] for row in line]
            shift = 0 if joined else 0.5 * (index - (len(lines) - 1) / 2) / len(lines)
            points = sorted(
                (ticks.index(row.values[key]) + shift, fmean(each), stdev(each) if len(each) > 1 else 0)
                for row, each in zip(line, values, strict=True)
            )
            style: dict[str, Any] = line_style(index) | ({} if joined else {"linestyle": "none"})
            x, y, error = np.array(points).T
            axes.errorbar(x, y, error, marker="os^D"[index // 10 % 4], markersize=4, **style)
        axes.set_xticks(range(len(ticks)), [readable(tick or "none", 20) for tick in ticks], rotation=30, ha="right")
        axes.set(title=readable(title), xlabel=key, ylabel=HEADINGS[metric], xlim=(-0.5, len(ticks) - 0.5))
    if len(lines) > 1:
        add_legend(figure, grid[0].containers, (_without(line[0], key).label for line in lines))
    return figure


def training_curves(comparison: Comparison) -> Figure | None:
    """One line for each member, with a dot on its chosen epoch. Rows that differ only in scoring are drawn once."""
    trained_here = [row for row in comparison.finished if row.runs[0].results["members"][0]["epochs"]]
    if not (families := grouped(trained_here, lambda row: row.runs[0].results["ensemble"])):
        return None
    rows = [max(family, key=lambda each: len(each.runs[0].results["members"])) for family in families]
    # A single point is no curve.
    drawn = [
        {name: curves for name in _TRAINING_CURVES if (curves := _member_curves(row.runs[0], name))} for row in rows
    ]
    if not (width := max(map(len, drawn))):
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
        own[0].set_title(readable(Row(trained, row.asked).label, 45) if any(trained.values()) else "", loc="left")
    add_legend(figure, [Line2D([], [], color="0.3", marker="o", markevery=[0])], ["a member, and its chosen epoch"])
    return figure


def _member_curves(run: Run, column: str) -> list[tuple[dict[int, float], int]]:
    """Each member's values by epoch, and its chosen epoch."""
    curves = []
    for index, member in enumerate(run.results["members"]):
        with suppress(FileNotFoundError, KeyError, ValueError, csv.Error):  # The figures do not depend on this file.
            points = run.folder.ensemble.member(index).curve(column)
            curves += [(points, member["chosen_epoch"])] if len(points) > 1 else []
    return curves


def _without(row: Row, key: str) -> Row:
    return Row({other: value for other, value in row.values.items() if other != key}, row.asked)


def histogram_png(results: Mapping[str, Any], scores: Mapping[str, np.ndarray]) -> bytes:
    """One evaluation's."""

    def draw() -> Figure:
        figure, (axes,) = panels(1, 1, (7, 3.5))
        _finish(figure, _draw(axes, scores, list(scores)[1:]), results["sets"], list(scores)[1:])
        axes.set(xlabel="Score (higher is more in-distribution)", ylabel="% of the set")
        return figure

    return rendered(draw, ["png"])[0]


def histograms(comparison: Comparison) -> Figure | None:
    """A few rows get a panel for each OOD set, as in the paper. Otherwise a row's sets share one."""
    rows, names = comparison.finished, list(comparison.sets)
    apart = len(rows) > 1 and 0 < len(rows) * len(names) <= _MOST_PANELS
    shown = [[name] for name in names] if apart else [names]
    size = (2.4, 2.2) if apart else (3.8, 2.6) if len(rows) > 1 else (7, 3.5)
    figure, grid = panels(len(rows) * len(shown), len(shown) if apart else 3, size)
    handles: dict[str | None, Any] = {}
    for index, row in enumerate(rows):
        scores = read_arrays(row.runs[0].folder.scores_path)
        for axes, sets in zip(grid[index * len(shown) :], shown, strict=False):
            handles |= _draw(axes, {name: scores[name] for name in ("id", *sets)}, names)
            heading = [row.label] if comparison.keys else []
            axes.set_title("\n".join(readable(text, 32) for text in [*heading, *(sets if apart else [])]))
            axes.set_xlabel("Score")
        grid[index * len(shown)].set_ylabel("% of the set")
    _finish(figure, handles, comparison.sets, names)
    return figure


def _draw(axes: Axes, scores: Mapping[str, np.ndarray], names: list[str]) -> dict[str | None, Any]:
    """Returns the handle of each set, and under None that of the threshold."""
    inside, everything = scores["id"], np.concatenate([own for name, own in scores.items() if name not in NOISES])
    # Noise or one far set must not squeeze the ID scores into a single bin, so the outer bins take what lies beyond.
    low, high = np.quantile(inside, [0.005, 0.995])
    low, high = max(everything.min(), low - (high - low)), min(everything.max(), high + (high - low))
    edges = np.linspace(low, high, 51) if high - low > 100 * np.spacing(abs(high)) else np.linspace(-1, 1, 51) + low
    handles: dict[str | None, Any] = {}
    for name, values in scores.items():
        style = {"fill": True, "color": "0.8"} if name == "id" else line_style(names.index(name))
        shares = 100 * np.histogram(values.clip(edges[0], edges[-1]), edges)[0] / len(values)
        handles[name] = axes.stairs(shares, edges, **style)
    tallest = np.histogram(inside, edges)[0].max() * 100 / len(inside)
    axes.set_ylim(0, min(axes.get_ylim()[1], 4 * tallest))
    axes.locator_params(axis="x", nbins=3)
    threshold = np.quantile(inside, 0.05, method="inverted_cdf")
    return handles | {None: axes.axvline(threshold, color="black", linestyle=":", linewidth=1)}


def _finish(figure: Figure, handles: Mapping[str | None, Any], sets: Mapping[str, Any], names: list[str]) -> None:
    labels = [set_label(name, sets[name]) for name in names]
    ordered = [handles[key] for key in ("id", *names, None)]
    add_legend(figure, ordered, ["in-distribution", *labels, "95% of ID accepted"])
