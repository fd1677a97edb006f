"""Text files as editors and spreadsheets save them, and OpenOOD's image lists: one `relative/path label` a line."""

import codecs
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import webencodings

from oodlo.data.files.pixels import SUFFIXES
from oodlo.errors import OodloError

_PROBES = 20
_MOST_BYTES = 10**9
_LONGEST_LINE = 10_000
# A path may hold spaces, and so may a label. The path is all up to the last image's ending that ends a word.
_ENDINGS = "|".join(map(re.escape, SUFFIXES))
_LINE = re.compile(rf"""(["']?)(?P<path>.*(?:{_ENDINGS}))\1(?:(?:\s*[,;]\s*|\s+)(?P<label>.*))?""", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a\0"))


def read_list(
    file: Path, list_root: Path | None, data_root: Path | None = None, encoding: str | None = None
) -> tuple[list[str], list[str | None]]:
    """The paths, and each one's label or None, in the order of the file."""
    names, labels = list_entries(file, encoding)
    base = _base(file, names, [list_root] if list_root else _likely_bases(file, data_root))
    return [_on_disk(base, name) for name in names], labels


def list_entries(file: Path, encoding: str | None) -> tuple[list[str], list[str | None]]:
    """The paths as they are written, and their labels. No image is looked for."""
    entries = []
    for number, raw in enumerate(read_lines(file, encoding), start=1):
        line = raw.strip()
        entry = _entry(line) if 0 < len(line) <= _LONGEST_LINE else None
        if entry:
            entries.append(entry)
        elif line and not line.startswith("#"):
            raise OodloError(
                f"Line {number} of {file} is not an image's path and a label: {line[:100]!r}. "
                "Write it as in 'photos/cat 1.jpg 0', or remove it."
            )
    if not entries:
        raise OodloError(f"{file} lists no images. Write one 'relative/path label' on each line.")
    return [name for name, _ in entries], [label for _, label in entries]


def _entry(line: str) -> tuple[str, str | None] | None:
    match = _LINE.fullmatch(line)
    if not match or line.startswith("# "):
        return None
    label = re.sub(r"(^|\s+)#\s.*", "", match["label"] or "").strip(" \t,;\"'")
    return match["path"].replace("\\", "/"), label or None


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


def read_lines(file: Path, encoding: str | None = None) -> list[str]:
    """A byte-order mark names the encoding, or else `encoding` does, or else it is UTF-8."""
    if file.stat().st_size > _MOST_BYTES:
        raise OodloError(f"{file} is larger than the limit of 1 GB for a table or list. Keep only what is needed.")
    try:
        codec = codecs.lookup(encoding or "utf-8")
        text, _ = webencodings.decode(file.read_bytes(), webencodings.Encoding(codec.name, codec), errors="strict")
    except LookupError as error:
        raise OodloError(f"files.encoding={encoding} is not an encoding. Give one such as cp1252.") from error
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise OodloError(
            f"Line {line} of {file} is not in {error.encoding.upper()}. Save the file as UTF-8, or name its encoding, "
            "such as files.encoding=cp1252 for Excel in Western Europe and the Americas."
        ) from error
    return re.split(r"\r\n|\r|\n", text.translate(_INVISIBLE))
