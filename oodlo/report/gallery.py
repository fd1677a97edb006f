"""Pictures: what the network was given, and the worst mistakes in both directions."""

from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure

from oodlo.errors import DamagedFileError
from oodlo.files import read_arrays
from oodlo.report.compare import Comparison, Row
from oodlo.report.drawing import panels, readable

_GAP = 0.12  # Between two pictures, in widths of one.


def gallery(comparison: Comparison) -> Figure | None:
    """For the row that does best on the test sets: what even that one gets wrong."""
    row = max(comparison.finished, key=lambda each: _mean_auroc(each, comparison.tested))
    run, mistakes = row.runs[0], _pictures(row)
    if not mistakes:
        return None
    figure, grid = panels(len(run.sets), 1, (10, 1.4))
    for axes, name in zip(grid, run.sets, strict=True):
        pictures, starts = mistakes[f"images:{name}"], (1 + _GAP) * np.arange(len(mistakes[f"rows:{name}"]))
        for start, picture in zip(starts, pictures, strict=True):
            pixels = np.broadcast_to(picture, (*picture.shape[:2], 3))
            axes.imshow(pixels, extent=(start, start + 1, 0, 1), interpolation="none")
        classes = [run.results["classes"][label][:14] for label in mistakes[f"classes:{name}"]]
        axes.set_xticks(starts + 0.5, map(readable, classes), fontsize=8)
        axes.set(xlim=(0, (1 + _GAP) * len(mistakes["rows:id"])), ylim=(0, 1), yticks=[], frame_on=False)
        axes.tick_params(length=0)
        title = (
            "In-distribution images with the lowest scores, and their true classes"
            if name == "id"
            else f"{comparison.set_label(name)}: the highest scores, and the classes that they were taken for"
        )
        axes.set_title(readable(title, 130), loc="left")
    if comparison.keys:
        figure.suptitle(readable(row.label, 120))
    return figure


def sheet(comparison: Comparison) -> Figure | None:
    stored = _pictures(comparison.finished[0])
    if "sheet" not in stored:
        return None
    figure, grid = panels(len(stored["sheet"]), 10, (1.0, 1.2))
    for axes, picture, label in zip(grid, stored["sheet"], stored["sheet_classes"], strict=True):
        axes.imshow(np.broadcast_to(picture, (*picture.shape[:2], 3)), interpolation="none")
        axes.set_title(readable(comparison.finished[0].runs[0].results["classes"][label][:16]), fontsize=7)
        axes.set_axis_off()
    return figure


def _pictures(row: Row) -> dict[str, np.ndarray]:
    with suppress(FileNotFoundError, DamagedFileError):
        return read_arrays(row.runs[0].folder.mistakes_path)
    return {}


def _mean_auroc(row: Row, sets: list[str]) -> float:
    return sum(run.results["ood"][name]["auroc"] for run in row.runs for name in sets) / len(row.runs)
