"""A comparison's figures. Each is drawn once, and again only when its runs or the cache's version change."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
from matplotlib.figure import Figure

from oodlo.data.roles import ID
from oodlo.errors import DamagedFileError
from oodlo.runner.report.compare import Comparison, Row
from oodlo.runner.report.curves import (
    ablation_curves,
    pr_curves,
    reliability_diagram,
    risk_coverage_curves,
    roc_curves,
    training_curves,
)
from oodlo.runner.report.drawing import panels, readable, rendered
from oodlo.runner.report.estimates import Estimator
from oodlo.runner.report.heatmaps import overlay
from oodlo.runner.report.histograms import histograms
from oodlo.system.cache import Chunks, cache_entry
from oodlo.system.files import json_digest, read_arrays

_GAP = 0.12  # Between two images, in widths of one.
FORMATS = ("png", "pdf")
_PUBLISHED_DATA = [f"oodlo.data.{name}" for name in ("digits", "cifar10", "cifar100", "openood")]


def gallery(comparison: Comparison) -> Figure | None:
    """For the row that does best on the test sets: what it catches, and what even that one gets wrong."""
    row = max(comparison.finished, key=lambda each: _mean_auroc(each, comparison.tested))
    stored = _images(row)
    titles = {}
    for name in comparison.tested:
        titles["caught_", name] = f"{name}: the easiest to catch"
        titles["", name] = f"{name}: the hardest to catch"
    titles["", ID] = "In-distribution images with the lowest scores"
    titles = {key: title for key, title in titles.items() if "{}images:{}".format(*key) in stored}
    if not titles:
        return None
    has_masks = any(key.startswith("masks:") for key in stored)
    classes = row.runs[0].results["classes"]
    figure, grid = panels(len(titles), 1, (10, 2.2 if has_masks else 1.4))
    for axes, ((prefix, name), title) in zip(grid, titles.items(), strict=True):
        own = {
            kind: stored.get(f"{prefix}{kind}:{name}", np.empty(0)) for kind in ("images", "classes", "maps", "masks")
        }
        starts = (1 + _GAP) * np.arange(len(own["images"]))
        for at, (start, image) in enumerate(zip(starts, own["images"], strict=True)):
            pixels = np.broadcast_to(image, (*image.shape[:2], 3))
            if len(own["maps"]):
                pixels = overlay(pixels, own["maps"][at], tuple(stored["map_range"]))
            axes.imshow(pixels, extent=(start, start + 1, 0, 1), interpolation="none")
            if len(own["masks"]):
                axes.imshow(own["masks"][at], "gray", vmin=0, extent=(start, start + 1, -1.03, -0.03))
        names = [readable(classes[label][:14]) for label in own["classes"]]
        axes.set_xticks(starts + 0.5, names if len(classes) > 1 else [""] * len(names), fontsize=8)
        axes.set(xlim=(0, (1 + _GAP) * 10), ylim=(-1.03 if len(own["masks"]) else 0, 1), yticks=[], frame_on=False)
        axes.tick_params(length=0)
        axes.set_title(readable(title, 130), loc="left")
    if comparison.keys:
        figure.suptitle(readable(row.label, 120))
    return figure


def sheet(comparison: Comparison) -> Figure | None:
    stored = _images(comparison.finished[0])
    if "sheet" not in stored:
        return None
    figure, grid = panels(len(stored["sheet"]), 10, (1.0, 1.2))
    for axes, image, label in zip(grid, stored["sheet"], stored["sheet_classes"], strict=True):
        axes.imshow(np.broadcast_to(image, (*image.shape[:2], 3)), interpolation="none")
        axes.set_title(readable(comparison.finished[0].runs[0].results["classes"][label][:16]), fontsize=7)
        axes.set_axis_off()
    return figure


def _images(row: Row) -> dict[str, np.ndarray]:
    with suppress(FileNotFoundError, DamagedFileError):
        return read_arrays(row.runs[0].folder.mistakes_path)
    return {}


def _mean_auroc(row: Row, sets: list[str]) -> float:
    return fmean(run.table.mean(sets, "auroc") or 0 for run in row.runs)


_KINDS: dict[str, tuple[Callable[..., Figure | None], str]] = {
    "ablation": (ablation_curves, "The rows side by side, with 95% intervals over the seeds and the test images."),
    "mistakes": (
        gallery,
        "What the best run catches and misses. Under an OOD image is its predicted class, or its mask.",
    ),
    "histograms": (
        histograms,
        "Scores, for each row's first seed. The outer bins take what lies beyond them, and tall peaks are cut off.",
    ),
    "roc": (roc_curves, "ROC curves, for each row's first seed."),
    "pr": (pr_curves, "Precision and recall, for each row's first seed. ID and OOD weigh the same."),
    "risk": (risk_coverage_curves, "Risk and coverage, by the detector's score, for each row's first seed."),
    "reliability": (reliability_diagram, "Accuracy in each of 15 bins of confidence, for each row's first seed."),
    "training": (training_curves, "Training, for each row's first seed."),
    "sheet": (sheet, "Some training images, as the network is given them."),
}


@dataclass(frozen=True)
class Drawing:
    name: str
    caption: str
    files: dict[str, bytes]


def figures_of(comparison: Comparison, cache: Path, estimator: Estimator, with_images: bool) -> Iterator[Drawing]:
    """Without `with_images`, only the images of published sets are shown."""
    if not comparison.finished:
        return
    config = comparison.rows[0].asked[0].config
    is_published = config["data"]["_target_"] in _PUBLISHED_DATA and not config["ood"]["sets"]
    runs = [[[run.name, json_digest(run.results)] for run in row.runs] for row in comparison.rows]
    labels = [[row.values, row.name] for row in comparison.rows]
    of_all_seeds = json_digest([labels, runs])
    of_first_seeds = json_digest([labels, [seeds[:1] for seeds in runs]])
    for name, (function, caption) in _KINDS.items():
        if name in ("mistakes", "sheet") and not (with_images or is_published):
            continue
        draw = partial(function, comparison, estimator) if name == "ablation" else partial(function, comparison)
        digest = of_all_seeds if name in ("ablation", "mistakes") else of_first_seeds
        if files := cache_entry(cache, "report", [digest, name]).get(partial(_drawn, draw)):
            yield Drawing(name, caption, {suffix: content.tobytes() for suffix, content in files.items()})


def _drawn(draw: Callable[[], Figure | None]) -> Chunks:
    return zip(FORMATS, (np.frombuffer(content, np.uint8) for content in rendered(draw, FORMATS)), strict=False)
