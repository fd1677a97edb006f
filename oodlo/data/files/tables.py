"""A CSV file of labels, as Kaggle, Roboflow and spreadsheets write them."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from oodlo.data.files.lists import read_lines
from oodlo.data.files.pixels import is_image_name
from oodlo.data.files.walk import composed, find_files
from oodlo.errors import OodloError, suggestion

TABLE_SUFFIXES = (".csv", ".tsv", "_annotations.txt")  # The last is Tiny ImageNet's.
_MOST_CELLS = 200_000_000
_LABEL_NAMES = re.compile(r"(label|class|category|target|species|breed|diagnosis|dx)(e?s|[ _]?name)?")
_MASK_NAMES = re.compile(r"mask([ _]?(path|file|name))?", re.IGNORECASE)
_INDEX_NAMES = re.compile(r"|index|unnamed: \d+", re.IGNORECASE)
_IMAGE_NAMES = re.compile(r"(image|img|file|path)[ _]?(file|path|name|id)?", re.IGNORECASE)
_SPLIT_NAMES = ("split", "set", "subset", "partition", "data set", "dataset")


class NoImagesError(OodloError):
    """The table is about something else, or its images lie elsewhere."""


@dataclass(frozen=True)
class Table:
    """`columns` has the cells of every column but the images', by its heading, or else by its number from 1."""

    file: Path
    paths: list[str]
    columns: dict[str, list[str]]
    masks: dict[str, tuple[str, ...]]  # By image, if a column names them.

    def column(self, name: object, key: str) -> list[str]:
        columns = [cells for heading, cells in self.columns.items() if heading.casefold() == str(name).casefold()]
        if not columns:
            raise OodloError(f"{self.file} has no column '{name}' for {key}. {suggestion(str(name), self.columns)}")
        return columns[0]

    @property
    def splits(self) -> list[str] | None:
        return next((cells for name, cells in self.columns.items() if name.casefold() in _SPLIT_NAMES), None)

    def labels(self, chosen: object, grouped_by: str | None = None) -> list[str] | None:
        """None if there is no column that could hold them."""
        others = {
            name: cells
            for name, cells in self.columns.items()
            if cells is not self.splits and name != grouped_by and not _counts_rows(cells)
        }
        named = [name for name in others if _LABEL_NAMES.fullmatch(name.casefold())]
        if list(self.columns) == list("12345") and self.file.name.endswith("_annotations.txt"):  # A class and a box.
            named = ["1"]
        marks = {name: cells for name, cells in others.items() if 2 * sum(map(_is_mark, cells)) > len(cells)}
        if chosen is not None:
            labels = self.column(chosen, "data.label_column")
        elif len(marks) > 1 and not named:
            if rivals := [name for name, cells in others.items() if name not in marks and len(set(cells)) > 1]:
                raise OodloError(
                    f"The labels in {self.file} could be in the columns of 0 and 1, one for each class, or in "
                    f"{' or '.join(rivals)}. For the first, remove the other columns. Otherwise set data.label_column."
                )
            labels = self._from_marks(marks)
        elif len(named or others) == 1:
            labels = others[next(iter(named or others))]
        elif others:
            readings = ", ".join(f"{name} ({len(set(cells))} classes)" for name, cells in others.items())
            raise OodloError(f"The labels in {self.file} could be in these columns: {readings}. Set data.label_column.")
        else:
            return None
        if blank := [path for path, label in zip(self.paths, labels, strict=True) if label.casefold() in _NO_VALUE]:
            raise OodloError(
                f"In {self.file}, {len(blank)} rows have no label, such as that of {blank[0]}. Fill or remove them."
            )
        return labels

    def _from_marks(self, columns: dict[str, list[str]]) -> list[str]:
        """One column for each class, with a 1 in one of them."""
        for name, cells in columns.items():
            if odd := next((row for row in zip(self.paths, cells, strict=True) if not _is_mark(row[1])), None):
                raise OodloError(
                    f"In {self.file}, {odd[0]} has '{odd[1]}' in the column {name}, where 0 or 1 is expected. "
                    "Correct it. If one column alone holds the labels, name it as data.label_column."
                )
        marked = [[name for name, cells in columns.items() if float(cells[row])] for row in range(len(self.paths))]
        for path, names in zip(self.paths, marked, strict=True):
            if len(names) != 1:
                raise OodloError(
                    f"In {self.file}, {path} has {len(names)} classes, and oodlo needs exactly one for each image. "
                    "Correct it. If one column alone holds the labels, name it as data.label_column."
                )
        return [names[0] for names in marked]


_NO_VALUE = ("", "n/a", "#n/a", "nan", "null")


def _is_mark(cell: str) -> bool:
    try:
        return float(cell) in (0, 1)
    except ValueError:
        return False


def _counts_rows(cells: Sequence[str]) -> bool:
    """An index, as pandas writes one."""
    return len(cells) > 2 and all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def read_table(file: Path, folders: Sequence[Path], encoding: str | None = None) -> Table:
    """An image may be named by its path or its name, with or without its ending. It is looked for under `folders`."""
    rows = _rows(file, encoding)
    # Where images are numbered, an index or a label would name one too. So a column with files' endings goes first.
    with_endings = [
        at for at, cells in enumerate(zip(*rows, strict=True)) if 2 * sum(map(is_image_name, cells)) >= len(cells)
    ]
    candidates = [at for at in with_endings if not _MASK_NAMES.fullmatch(rows[0][at])] or range(len(rows[0]))
    for folder in [*folders, *_folder_above(file, rows)]:
        index = _Index(folder)
        matches = [[index.find(cell) for cell in column] for column in zip(*rows, strict=True)]
        if any(any(matches[column]) for column in candidates):
            break
    else:
        raise NoImagesError(
            f"No column of {file} names images under {folders[0]}. If they lie elsewhere, set files.list_root."
        )
    of_masks = [at for at, cell in enumerate(rows[0]) if _MASK_NAMES.fullmatch(cell) and any(matches[at])]
    at = _image_column(file, rows, {column: matches[column] for column in candidates})
    # What comes before the first image is a title or a heading, unless it names an image that is missing.
    first = next(number for number, row in enumerate(rows) if matches[at][number] or is_image_name(row[at]))
    below = [set(cells) for cells in zip(*rows[first:], strict=True)]
    while first and _looks_like_data(rows[first - 1], below, at):
        first -= 1
    # A title above the headings, or a row of units below them, has fewer different words.
    headings = max(reversed(rows[:first]), key=lambda row: len(set(row) - {""}), default=[""] * len(matches))
    if twice := [name for name, count in Counter(headings).items() if name and count > 1]:
        raise OodloError(f"{file} has two columns named '{twice[0]}'. Rename one.")
    body = [row for row in rows[first:] if row != headings]
    paths = [index.find(row[at], must_be_clear=file) or str(folder / row[at]) for row in body]
    others = [column for column in range(len(matches)) if column != at]
    columns = {
        headings[column] or str(number): [row[column] for row in body] for number, column in enumerate(others, 1)
    }
    masks: dict[str, tuple[str, ...]] = {
        path: (index.find(row[column], must_be_clear=file) or str(folder / row[column]),)
        for column in of_masks
        for path, row in zip(paths, body, strict=True)
        if column != at and row[column].casefold() not in _NO_VALUE
    }
    return Table(file, paths, {name: cells for name, cells in columns.items() if any(cells)}, masks)


def _folder_above(file: Path, rows: list[list[str]]) -> list[Path]:
    """VisA keeps its tables in a folder of their own, with paths from the one above."""
    above = file.parent.parent
    return [above] if any("/" in cell and is_image_name(cell) and (above / cell).is_file() for cell in rows[-1]) else []


def _image_column(file: Path, rows: list[list[str]], matches: dict[int, list[str | None]]) -> int:
    """Of the columns whose cells have these `matches`, the one that names the most images."""

    def merit(column: int) -> tuple[bool, bool, int, bool]:
        heading = rows[0][column]
        count = len(set(matches[column]) - {None})
        is_other = _INDEX_NAMES.fullmatch(heading) or _MASK_NAMES.fullmatch(heading)
        return count > 0, not is_other, count, bool(_IMAGE_NAMES.fullmatch(heading))

    best = max(matches, key=merit)
    for column, own in matches.items():
        if merit(column) == merit(best) and own != matches[best]:
            raise OodloError(
                f"In {file}, the columns {best + 1} and {column + 1} could each name the images, and they differ. "
                "Remove one, or head the right one `file` and the other otherwise."
            )
    return best


def _looks_like_data(row: list[str], below: list[set[str]], at: int) -> bool:
    others = [column for column in range(len(row)) if column != at and row[column]]
    return bool(row[at] and others) and all(row[column] in below[column] for column in others)


def _rows(file: Path, encoding: str | None) -> list[list[str]]:
    lines = read_lines(file, encoding)

    def fit(separator: str) -> tuple[bool, int]:
        with suppress(OodloError, IndexError):
            width, count = Counter(map(len, _parsed(file, lines[:200], separator, "skip"))).most_common(1)[0]
            return width > 1, count
        return False, 0

    rows = _parsed(file, lines, max("\t;,|", key=fit), "error")
    if not rows:
        raise OodloError(f"{file} lists no images. Give it a row for each image.")
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if long := next((row for row in rows if any(row[width:]) and any(map(is_image_name, row))), None):
        raise OodloError(f"In {file}, the row {long} has more cells than the others. Put quotes round its label.")
    return [[*row, *[""] * width][:width] for row in rows]


def _parsed(file: Path, lines: list[str], separator: str, on_bad_lines: str) -> list[list[str]]:
    """Cells as text, in rows as long as they are written. Blank rows, comments and Excel's `sep=` are left out."""
    import pandas as pd

    # A cell of several lines spreads a row's separators over them.
    width = 1 + 2 * max(line.count(separator) for line in lines)
    if width * len(lines) > 2 * _MOST_CELLS:
        raise OodloError(f"{file} has more than the limit of {_MOST_CELLS:,} cells. Keep the columns that are needed.")
    as_text: dict[str, Any] = {"dtype": object, "keep_default_na": False, "skipinitialspace": True, "engine": "python"}
    try:
        text = io.StringIO("\n".join(lines))
        frame = pd.read_csv(text, sep=separator, names=range(width), on_bad_lines=on_bad_lines, **as_text)
    except (ValueError, csv.Error) as error:
        raise OodloError(f"{file} cannot be read as CSV: {error}. Save it again.") from error
    rows = ([cell.strip() for cell in row if isinstance(cell, str)] for row in frame.to_numpy().tolist())
    return [row for row in rows if any(row) and not re.match("sep=|# ", row[0])]


class _Index:
    """The images under a folder, by each way in which a table might name them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._found: dict[str, list[str]] = {}
        self._paths: dict[str, list[str]] = {}
        for path in find_files(folder, lambda name: is_image_name(name) or "." not in name):
            parts = self._key(os.path.relpath(path, folder.parent)).split("/")
            for name in ("/".join(parts[start:]) for start in range(len(parts))):
                for spelling in {name, name.rpartition(".")[0] if is_image_name(name) else name}:
                    self._paths.setdefault(spelling, []).append(path)

    @staticmethod
    def _key(name: str) -> str:
        return composed(name).replace("\\", "/").removeprefix("./").casefold()

    def find(self, cell: str, must_be_clear: Path | None = None) -> str | None:
        if cell not in self._found:  # A name that many folders have stands in as many rows.
            self._found[cell] = self._candidates(cell)
        paths = self._found[cell]
        if must_be_clear and len(paths) > 1:
            raise OodloError(
                f"In {must_be_clear}, '{cell}' could be {paths[0]} or {paths[1]}. "
                "Write its folder and ending there, or set files.list_root to the folder that is meant."
            )
        return next(iter(paths), None)

    def _candidates(self, cell: str) -> list[str]:
        if os.path.isabs(cell) and os.path.isfile(cell):  # noqa: PTH113, PTH117
            return [cell]
        paths = self._paths.get(self._key(cell), [])
        if len(paths) < 2:
            return paths
        whole = self._key(f"{self._folder}/{self._key(cell)}")
        paths = [path for path in paths if whole in (self._key(path), self._key(path).rpartition(".")[0])] or paths
        return [path for path in paths if cell in path] or paths
