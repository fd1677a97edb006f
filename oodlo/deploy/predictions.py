"""What a detector makes of some images: as arrays, and as CSV or JSON Lines. This does not import torch."""

import csv
import io
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from oodlo.errors import OodloError

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("path", "class", "confidence", "score", "p_value", "is_ood")
_REGION = ("left", "top", "right", "bottom", "peak")


@dataclass(frozen=True, eq=False)
class Predictions:
    """Every array has one entry for each image that was read, in the order given.

    Attributes:
        paths: the image's file, or else its position in the input.
        classes: the name of the predicted class.
        labels: its number, as an index into `Predictor.classes`.
        confidences: its mean probability among the members that know the class.
        scores: the OOD score. Higher means more in-distribution.
        p_values: about the share of in-distribution images that score lower.
        is_ood: whether `p_value ≤ 1 − tpr`.
        skipped: (path, reason) for each image that could not be read, under `skip_unreadable`.
        maps: with `maps=True`, float32 (N, H, W) anomaly maps over the images as they were prepared. Higher means
            more unusual.
        regions: from a bundle with maps, an (R, 5) array for each image: the left, top, right and bottom of its unusual
            regions in the upright original's pixels, and their peak anomaly. An accepted image has none.
    """

    paths: np.ndarray
    classes: np.ndarray
    labels: np.ndarray
    confidences: np.ndarray
    scores: np.ndarray
    p_values: np.ndarray
    is_ood: np.ndarray
    skipped: tuple[tuple[str, str], ...] = ()
    maps: np.ndarray | None = None
    regions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.scores)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each image, as `oodlo predict` writes it: path, class, confidence, score, p_value, is_ood."""
        import pandas as pd

        arrays = self.paths, self.classes, self.confidences, self.scores, self.p_values, self.is_ood
        return pd.DataFrame(dict(zip(COLUMNS, arrays, strict=True)))


@dataclass(frozen=True)
class Drift:
    """Whether some images are still like the calibration images.

    Attributes:
        flagged: the share of them that is flagged, from 0 to 1.
        p_value: the chance of scores this unlike the calibration's, if nothing has changed.
        count: how many images there were.
    """

    flagged: float
    p_value: float
    count: int


def joined(batches: Sequence[Predictions]) -> Predictions:
    arrays = {
        field.name: np.concatenate([getattr(batch, field.name) for batch in batches])
        for field in fields(Predictions)
        if isinstance(getattr(batches[0], field.name), np.ndarray)
    }
    return Predictions(**arrays, skipped=tuple(fault for batch in batches for fault in batch.skipped))


def row_format(suffix: str) -> tuple[str, Callable[[Predictions], str]]:
    """The header of a file with that suffix, and the function that writes a batch's rows."""
    if suffix.lower() == ".csv":
        return ",".join(COLUMNS) + "\r\n", _csv_rows
    if suffix.lower() in (".jsonl", ".ndjson"):
        return "", _json_rows
    raise OodloError(f"Predictions cannot be written as '{suffix}'. Give `out` the ending .csv or .jsonl.")


def as_text(cell: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if cell.startswith(("\t", "\r")) or cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _rows(batch: Predictions) -> Iterator[tuple[Any, ...]]:
    arrays = batch.paths, batch.classes, batch.confidences, batch.scores, batch.p_values, batch.is_ood
    return zip(*(array.tolist() for array in arrays), strict=True)


def _csv_rows(batch: Predictions) -> str:
    # All digits are kept: at T = 1000, scores differ only from the fourth decimal on.
    text = io.StringIO()
    csv.writer(text).writerows(
        (as_text(path), as_text(name), *numbers, "true" if is_ood else "false")
        for path, name, *numbers, is_ood in _rows(batch)
    )
    return text.getvalue()


def _json_rows(batch: Predictions) -> str:
    rows = [dict(zip(COLUMNS, row, strict=True)) for row in _rows(batch)]
    if batch.regions is not None:
        for row, regions in zip(rows, batch.regions, strict=True):
            row["regions"] = [
                dict(zip(_REGION, [*map(int, box), peak], strict=True)) for *box, peak in regions.tolist()
            ]
    return "".join(json.dumps(row) + "\n" for row in rows)
