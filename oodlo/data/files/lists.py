"""OpenOOD's image lists: one `relative/path label` on each line."""

import codecs
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from oodlo.data.files.pictures import SUFFIXES
from oodlo.errors import OodloError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark is its beginning.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = "\ufeff\u200b\x1a"
_PROBES = 20


def read_list(file: Path, list_root: Path | None, data_root: Path | None = None) -> tuple[list[str], list[str | None]]:
    """The paths, and each one's label or None, in the order of the file."""
    entries = []
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", _text(file)), start=1):
        line = raw.strip().strip(_INVISIBLE).strip()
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


def _text(file: Path) -> str:
    content = file.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in content:  # UTF-16 without a mark: ASCII has a zero in each pair.
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise OodloError(f"Line {line} of {file} is neither UTF-8 nor UTF-16. Save the file as UTF-8.") from error


def _entry(line: str) -> tuple[str, str | None] | None:
    """A path may hold spaces, so the label is the last word, unless that ends the file's name."""
    *rest, last = line.rsplit(None, 1)
    for path, label in ((line, None), ("".join(rest), last.strip("\"'"))):
        name = path[1:-1] if path[:1] in ("'", '"') and path[-1] == path[0] else path
        if name[name.rfind(".") :].lower() in SUFFIXES and not name.startswith("# "):
            return name.replace("\\", "/"), label
    return None


def _likely_bases(file: Path, data_root: Path | None) -> list[Path]:
    """OpenOOD keeps its lists in benchmark_imglist/NAME/, and the images in folders beside that."""
    near = [*list(file.absolute().parents)[:3], *([data_root] if data_root else [])]
    return [*near, *(folder / name for folder in near for name in ("images_classic", "images_largescale"))]


def _base(file: Path, names: Sequence[str], candidates: Sequence[Path]) -> Path:
    for base in candidates:
        if any(os.path.lexists(_on_disk(base, name)) for name in names[:_PROBES]):
            return base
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
