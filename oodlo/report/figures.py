"""A comparison's figures. Each is drawn once, and again only when its runs or the drawing code change."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from oodlo.code_digests import package_digest
from oodlo.errors import DamagedFileError
from oodlo.files import json_digest, read_arrays, write_arrays
from oodlo.report.compare import Comparison
from oodlo.report.curves import ablation_curves, pr_curves, roc_curves, training_curves
from oodlo.report.drawing import rendered
from oodlo.report.gallery import gallery, sheet
from oodlo.report.histogram import histograms

_FORMATS = ("png", "pdf")
_KINDS: dict[str, tuple[Callable[[Comparison], Figure | None], str]] = {
    "ablation": (ablation_curves, "The rows side by side: means over seeds, with one deviation either way."),
    "histograms": (
        histograms,
        "Scores, for each row's first seed. The outer bins take what lies beyond them, and tall peaks are cut off.",
    ),
    "roc": (roc_curves, "ROC curves, for each row's first seed."),
    "pr": (pr_curves, "Precision and recall, for each row's first seed. ID and OOD weigh the same."),
    "training": (training_curves, "Training, for each row's first seed."),
    "mistakes": (gallery, "The worst mistakes of the row with the highest mean AUROC, for its first seed."),
    "sheet": (sheet, "Some training images, as the network is given them."),
}


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    files: dict[str, bytes]


def figures_of(comparison: Comparison, cache: Path) -> Iterator[Picture]:
    if not comparison.finished:
        return
    inputs = [[row.values, [[run.name, run.results] for run in row.runs]] for row in comparison.rows]
    digest = json_digest([inputs, package_digest("report")])[:32]
    for name, (draw, caption) in _KINDS.items():
        if files := _stored(cache / f"{digest}-{name}.npz", partial(draw, comparison)):
            yield Picture(name, caption, files)


def _stored(path: Path, draw: Callable[[], Figure | None]) -> dict[str, bytes]:
    with suppress(FileNotFoundError, DamagedFileError):  # An archive has checksums, which a bare picture lacks.
        return {suffix: array.tobytes() for suffix, array in read_arrays(path).items()}
    files = dict(zip(_FORMATS, rendered(draw, _FORMATS), strict=False))
    if files:
        write_arrays(path, {suffix: np.frombuffer(content, np.uint8) for suffix, content in files.items()})
    return files
