"""Predictions as CSV or JSON Lines."""

import csv
import io
import json
from collections.abc import Callable, Iterator
from typing import Any

from oodlo.errors import OodloError

Predictions = Any  # Those of oodlo.deploy.predictor, which imports torch.
COLUMNS = ("path", "class", "confidence", "score", "p_value", "is_ood")
_REGION = ("left", "top", "right", "bottom", "peak")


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
