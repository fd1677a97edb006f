"""A CSV file of labels, as Kaggle, Roboflow and spreadsheets write them."""

import csv
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from oodlo.data.files.lists import read_lines
from oodlo.data.files.pixels import is_image_name
from oodlo.data.files.walk import composed, find_files
from oodlo.errors import OodloError, suggestion

TABLE_SUFFIXES = (".csv", ".tsv")
_LABEL_NAMES = re.compile(r"(label|class|category|target|species|breed|diagnosis|dx)(e?s|[ _]?name)?")
_MASK_NAMES = re.compile(r"mask([ _]?(path|file|name))?", re.IGNORECASE)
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
    for folder in [*folders, *_folder_above(file, rows)]:
        index = _Index(folder)
        matches = [{index.find(cell) for cell in column} - {None} for column in zip(*rows, strict=True)]
        if any(matches):
            break
    else:
        raise NoImagesError(
            f"No column of {file} names images under {folders[0]}. If they lie elsewhere, set files.list_root."
        )
    of_masks = [column for column, cell in enumerate(rows[0]) if _MASK_NAMES.fullmatch(cell) and matches[column]]
    at = max(
        range(len(matches)), key=lambda column: (bool(matches[column]) and column not in of_masks, len(matches[column]))
    )
    # What comes before the first image is a title or a heading, unless it names an image that is missing.
    first = next(number for number, row in enumerate(rows) if index.find(row[at]) or is_image_name(row[at]))
    while first and _looks_like_data(rows[first - 1], rows[first:], at):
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


def _looks_like_data(row: list[str], below: list[list[str]], at: int) -> bool:
    others = [column for column in range(len(row)) if column != at and row[column]]
    if not (row[at] and others):
        return False
    columns = {column: {each[column] for each in below} for column in others}
    return all(row[column] in cells for column, cells in columns.items())


def _rows(file: Path, encoding: str | None) -> list[list[str]]:
    lines = [line for line in read_lines(file, encoding) if line.strip() and not re.match(r"\W?sep=|# ", line)]

    def parsed(separator: str, some: list[str]) -> list[list[str]]:
        rows = csv.reader(some, delimiter=separator, skipinitialspace=True)
        return [list(map(str.strip, row)) for row in rows]

    def fit(separator: str) -> tuple[bool, int]:
        width, count = Counter(map(len, parsed(separator, lines[:200]))).most_common(1)[0]
        return width > 1, count

    try:
        rows = [row for row in parsed(max("\t;,|", key=fit), lines) if any(row)] if lines else []
    except csv.Error as error:
        raise OodloError(f"{file} cannot be read as CSV: {error}. Save it again.") from error
    if not rows:
        raise OodloError(f"{file} lists no images. Give it a row for each image.")
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if long := next((row for row in rows if any(row[width:]) and any(map(is_image_name, row))), None):
        raise OodloError(f"In {file}, the row {long} has more cells than the others. Put quotes round its label.")
    return [[*row, *[""] * width][:width] for row in rows]


class _Index:
    """The images under a folder, by each way in which a table might name them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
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
        if os.path.isabs(cell) and os.path.isfile(cell):  # noqa: PTH113, PTH117
            return cell
        paths = self._paths.get(self._key(cell), [])
        if len(paths) > 1:
            whole = self._key(f"{self._folder}/{self._key(cell)}")
            from_folder = [path for path in paths if whole in (self._key(path), self._key(path).rpartition(".")[0])]
            paths = from_folder or paths
        exact = [path for path in paths if cell in path] if len(paths) > 1 else paths
        if must_be_clear and len(exact or paths) > 1:
            raise OodloError(
                f"In {must_be_clear}, '{cell}' could be {paths[0]} or {paths[1]}. "
                "Write its folder and ending there, or set files.list_root to the folder that is meant."
            )
        return next(iter(exact or paths), None)
