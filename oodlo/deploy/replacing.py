"""Replace several files of a folder as one step, while the folder itself stays where it is.

It may be a mount point, or a shell's working folder, and may hold files of the user's. So the new files are written
to `_STAGING` inside it. Renaming that to `_INCOMING` is the step that counts. From then on `current` finds the new
files, even if the process is killed before they have all moved into place. The next writer finishes that.
"""

import fcntl
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from oodlo.errors import DamagedFileError
from oodlo.system.files import remove, write_json

_STAGING = ".oodlo-staging"
_INCOMING = ".oodlo-incoming"
_PLAN = ".plan.json"  # In both: the names to remove, and the order in which to move the others.
OUR_NAMES = (_STAGING, _INCOMING)


def current(folder: Path, name: str) -> Path:
    """Where a file is as of the last replacement. It does not exist if that has removed it."""
    incoming = folder / _INCOMING / name
    with suppress(FileNotFoundError, NotADirectoryError):
        if incoming.exists() or name in _plan(folder / _INCOMING)["remove"]:
            return incoming
    return folder / name


@contextmanager
def replacing_files(folder: Path, obsolete: Callable[[Path], Iterable[str]], last: str) -> Iterator[Path]:
    """Yield an empty folder for the new files. They count once the block has ended well.

    Args:
        obsolete: given those files, it names the present ones to remove if they are not replaced. It may refuse.
        last: the name that moves into place after all others.
    """
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    staging = folder / _STAGING
    with _locked(folder):
        _finish(folder)
        remove(staging)
        try:
            staging.mkdir()
            yield staging
            removed = set(obsolete(staging))
            names = [path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file()]
            plan = {"remove": sorted(removed - set(names)), "move": sorted(names, key=lambda name: name == last)}
            write_json(staging / _PLAN, plan)
            staging.replace(folder / _INCOMING)
        finally:
            remove(staging)
            if is_new and not any(folder.iterdir()):
                folder.rmdir()
        _finish(folder)


def _finish(folder: Path) -> None:
    incoming = folder / _INCOMING
    if (incoming / _PLAN).exists():
        plan = _plan(incoming)
        for name in plan["move"]:
            if (incoming / name).exists():
                (folder / name).parent.mkdir(exist_ok=True)
                (incoming / name).replace(folder / name)
        for name in plan["remove"]:
            (folder / name).unlink(missing_ok=True)
            if (folder / name).parent != folder:
                with suppress(OSError):  # It stays unless it is empty.
                    (folder / name).parent.rmdir()
    remove(incoming)


def _plan(incoming: Path) -> dict[str, list[str]]:
    plan = json.loads((incoming / _PLAN).read_bytes())
    for name in (*plan["move"], *plan["remove"]):  # A bundle may come from anywhere.
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise DamagedFileError(f"{incoming} is damaged: it names {name}. Delete it, and export again.")
    return plan


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """On the folder itself, which leaves no file behind."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems cannot lock a folder.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
