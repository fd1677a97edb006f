"""Find the pictures in a folder, and pass over what operating systems and notebooks leave there."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from oodlo.data.files.pictures import SUFFIXES

_CLUTTER = frozenset({"__macosx", "@eadir", "$recycle.bin", "__pycache__"})


def visible_names(folder: Path) -> list[str]:
    """The folder's entries in an order that is the same on every system."""
    names = [name for name in os.listdir(folder) if name[0] != "." and name.lower() not in _CLUTTER]  # noqa: PTH208
    return sorted(names, key=composed)


def composed(name: str) -> str:
    """macOS may store 'é' as two code points where other systems store one."""
    return unicodedata.normalize("NFC", name)


def find_pictures(folder: Path, _above: frozenset[Path] = frozenset()) -> Iterator[str]:
    """The paths of the pictures at any depth. Symbolic links are followed, except round a loop."""
    real = folder.resolve()
    if real in _above:
        return
    for name in visible_names(folder):
        # Strings, because Path objects would dominate the time and memory of a large folder.
        path = os.path.join(folder, name)  # noqa: PTH118
        if os.path.isdir(path):  # noqa: PTH112
            yield from find_pictures(Path(path), _above | {real})
        elif name[name.rfind(".") :].lower() in SUFFIXES:
            yield path
