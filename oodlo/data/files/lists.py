"""OpenOOD's image lists: one `relative/path label` on each line."""

import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from oodlo.data.files.pictures import SUFFIXES
from oodlo.data.files.text import read_lines
from oodlo.errors import OodloError

_PROBES = 20
# A path may hold spaces, and so may a label. The path is all up to the last picture's ending that ends a word.
_ENDINGS = "|".join(map(re.escape, SUFFIXES))
_LINE = re.compile(rf"""(["']?)(?P<path>.*(?:{_ENDINGS}))\1(?:(?:\s*[,;]\s*|\s+)(?P<label>.*))?""", re.IGNORECASE)


def read_list(
    file: Path, list_root: Path | None, data_root: Path | None = None, encoding: str | None = None
) -> tuple[list[str], list[str | None]]:
    """The paths, and each one's label or None, in the order of the file."""
    entries = []
    for number, raw in enumerate(read_lines(file, encoding), start=1):
        line = raw.strip()
        if line and (entry := _entry(line)):
            entries.append(entry)
        elif line and not line.startswith("#"):
            raise OodloError(
                f"Line {number} of {file} is not an image's path and a label: {line[:100]!r}. "
                "Write it as in 'photos/cat 1.jpg 0', or remove it."
            )
    if not entries:
        raise OodloError(f"{file} lists no images. Write one 'relative/path label' on each line.")
    names = [name for name, _ in entries]
    base = _base(file, names, [list_root] if list_root else _likely_bases(file, data_root))
    return [_on_disk(base, name) for name in names], [label for _, label in entries]


def _entry(line: str) -> tuple[str, str | None] | None:
    if line.startswith("# ") or not (found := _LINE.fullmatch(line)):
        return None
    label = re.sub(r"(^|\s+)#\s.*", "", found["label"] or "").strip(" \t,;\"'")
    return found["path"].replace("\\", "/"), label or None


def _likely_bases(file: Path, data_root: Path | None) -> list[Path]:
    """OpenOOD keeps its lists in benchmark_imglist/NAME/, and the images in folders beside that."""
    near = [*list(file.absolute().parents)[:3], *([data_root] if data_root else [])]
    return [*near, *(folder / name for folder in near for name in ("images_classic", "images_largescale"))]


def _base(file: Path, names: Sequence[str], candidates: Sequence[Path]) -> Path:
    for base in candidates:
        if any(os.path.lexists(_on_disk(base, name)) for name in names[:_PROBES]):
            return base
    if store := next((each for each in candidates if each.name == "images_classic" and each.is_dir()), None):
        raise OodloError(f"{file} lists {names[0]}, which is not under {store}. Download that set of OpenOOD's there.")
    raise OodloError(
        f"{file} lists {names[0]}, which is not under {candidates[0]}. "
        "Set files.list_root to the folder that the listed paths start from."
    )


def _on_disk(base: Path, name: str) -> str:
    """An accent may be one code point in the list and two in the file system, or the other way round."""
    path = os.path.join(base, name)  # noqa: PTH118
    if name.isascii():
        return path
    spellings = [name, *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))]
    # Names on disk are UTF-8 even where the locale, as on many clusters, is not.
    forms = [str(base / os.fsdecode(spelling.encode())) for spelling in spellings]
    return next(filter(os.path.lexists, forms), forms[0])
