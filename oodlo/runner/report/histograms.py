"""Histograms of the scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from oodlo.data.roles import ID, NOISES
from oodlo.runner.report.compare import Comparison
from oodlo.runner.report.drawing import add_legend, line_style, panels, readable, rendered
from oodlo.runner.report.terminal import set_label
from oodlo.system.files import read_arrays

_MOST_PANELS = 28


def histogram_png(results: Mapping[str, Any], scores: Mapping[str, np.ndarray]) -> bytes:
    """One evaluation's."""

    scores = {name: scores[name] for name in (ID, *results["ood"])}

    def draw() -> Figure:
        figure, (axes,) = panels(1, 1, (7, 3.5))
        _finish(figure, _draw(axes, scores, list(scores)[1:]), results["sets"], list(scores)[1:])
        axes.set(xlabel="Score (higher is more in-distribution)", ylabel="% of the set")
        return figure

    return rendered(draw, ["png"])[0]


def histograms(comparison: Comparison) -> Figure | None:
    """A few rows get a panel for each OOD set, as in the paper. Otherwise a row's sets share one."""
    rows = comparison.finished
    names = list(comparison.sets)
    apart = len(rows) > 1 and 0 < len(rows) * len(names) <= _MOST_PANELS
    shown = [[name] for name in names] if apart else [names]
    size = (3.8, 2.6) if len(rows) > 1 else (7, 3.5)
    if apart:
        size = (2.4, 2.2)
    figure, grid = panels(len(rows) * len(shown), len(shown) if apart else 3, size)
    handles: dict[str | None, Any] = {}
    for index, row in enumerate(rows):
        scores = read_arrays(row.runs[0].folder.scores_path)
        for axes, sets in zip(grid[index * len(shown) :], shown, strict=False):
            handles |= _draw(axes, {name: scores[name] for name in (ID, *sets)}, names)
            heading = [row.label] if comparison.keys else []
            axes.set_title("\n".join(readable(text, 32) for text in [*heading, *(sets if apart else [])]))
            axes.set_xlabel("Score")
        grid[index * len(shown)].set_ylabel("% of the set")
    _finish(figure, handles, comparison.sets, names)
    return figure


def _draw(axes: Axes, scores: Mapping[str, np.ndarray], names: list[str]) -> dict[str | None, Any]:
    """Returns the handle of each set, and under None that of the threshold."""
    inside = scores[ID]
    everything = np.concatenate([own for name, own in scores.items() if name not in NOISES])
    # Noise or one far set must not squeeze the ID scores into a single bin, so the outer bins take what lies beyond.
    low, high = np.quantile(inside, [0.005, 0.995])
    spread = high - low
    low = max(everything.min(), low - spread)
    high = min(everything.max(), high + spread)
    edges = np.linspace(low, high, 51) if high - low > 100 * np.spacing(abs(high)) else np.linspace(-1, 1, 51) + low
    handles: dict[str | None, Any] = {}
    for name, values in scores.items():
        style = {"fill": True, "color": "0.8"} if name == ID else line_style(names.index(name))
        shares = 100 * np.histogram(values.clip(edges[0], edges[-1]), edges)[0] / len(values)
        handles[name] = axes.stairs(shares, edges, **style)
    tallest = np.histogram(inside, edges)[0].max() * 100 / len(inside)
    axes.set_ylim(0, min(axes.get_ylim()[1], 4 * tallest))
    axes.locator_params(axis="x", nbins=3)
    threshold = np.quantile(inside, 0.05, method="inverted_cdf")
    return handles | {None: axes.axvline(threshold, color="black", linestyle=":", linewidth=1)}


def _finish(figure: Figure, handles: Mapping[str | None, Any], sets: Mapping[str, Any], names: list[str]) -> None:
    labels = [set_label(name, sets[name]) for name in names]
    ordered = [handles[key] for key in (ID, *names, None)]
    add_legend(figure, ordered, ["in-distribution", *labels, "95% of ID accepted"])
