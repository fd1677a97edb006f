"""Find the images in a folder, and pass over what operating systems and notebooks leave there."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from pathlib import Path

from oodlo.data.files.pixels import is_image_name
from oodlo.data.root import OUTPUT_MARK
from oodlo.errors import OodloError

_DEEPEST = 50
_CLUTTER = frozenset({"__macosx", "@eadir", "$recycle.bin", "__pycache__"})
_DRAWN = re.compile(r"\.(map|mask)\.png$")
_OUR_MARKS = (OUTPUT_MARK, "bundle.json", "report/files.json", "ensembles/../logs")


def visible_names(folder: Path) -> list[str]:
    """The folder's entries in an order that is the same on every system."""
    names = [name for name in os.listdir(folder) if name[0] != "." and name.lower() not in _CLUTTER]  # noqa: PTH208
    return sorted(names, key=composed)


def composed(name: str) -> str:
    """macOS may store 'é' as two code points where other systems store one."""
    return unicodedata.normalize("NFC", name)


def is_our_output(folder: str | Path) -> bool:
    """A run store, a cache or a bundle. The images in these are never data."""
    return any(os.path.exists(os.path.join(folder, mark)) for mark in _OUR_MARKS)  # noqa: PTH110, PTH118


def find_images(folder: Path) -> Iterator[str]:
    return find_files(folder, lambda name: is_image_name(name) and not _is_our_map(name))


def _is_our_map(name: str) -> bool:
    """`oodlo predict` names what it draws after the image, as in 17.jpg.map.png."""
    stem, count = _DRAWN.subn("", name)
    return bool(count) and (is_image_name(stem) or stem.isdecimal())


def find_files(folder: Path, wanted: Callable[[str], bool]) -> Iterator[str]:
    """The paths of the files with a wanted name, at any depth. A link is followed once, and never upwards."""
    around = Path(os.path.abspath(folder)).parents  # noqa: PTH100
    return _walk(folder, wanted, {*(each.resolve() for each in around), *folder.resolve().parents}, 0)


def _walk(folder: Path, wanted: Callable[[str], bool], seen: set[Path], depth: int) -> Iterator[str]:
    real = folder.resolve()
    if real in seen:
        return
    seen.add(real)
    if depth > _DEEPEST:
        raise OodloError(f"{folder} lies deeper than the limit of {_DEEPEST} nested folders. Move its images up.")
    for name in visible_names(folder):
        # Strings, because Path objects would dominate the time and memory of a large folder.
        path = os.path.join(folder, name)  # noqa: PTH118
        if os.path.isdir(path):  # noqa: PTH112
            yield from () if is_our_output(path) else _walk(Path(path), wanted, seen, depth + 1)
        elif wanted(name):
            yield path
