"""Work out which of the things under `data.root` are training, test and OOD images."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from oodlo.data.files.arrays import Archive
from oodlo.data.files.sources import (
    FILE_SUFFIXES,
    Source,
    array_source,
    class_folders,
    loose_pictures,
    open_source,
    subfolders,
)
from oodlo.data.files.walk import composed, visible_names
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    train: Source
    test: Source | None = None
    ood: dict[str, Source] = field(default_factory=dict)


def find_layout(path: Path, root: DataRoot) -> Layout:
    if path.suffix.lower() == ".npz" and path.is_file():
        return _archive_layout(path, root)
    if not path.is_dir():
        return Layout(open_source(path, root, labelled=True))
    train, test = _split(path, "train"), _split(path, "test")
    ood = next((folder for folder in subfolders(path) if folder.name.lower() == "ood"), None)
    others = [folder for folder in subfolders(path) if folder not in (train, test, ood)]
    if train and train.is_dir() and others:
        log.warning(
            "Of %s, only train, test and ood are used, and not: %s.", path, ", ".join(each.name for each in others)
        )
    return Layout(
        open_source(train, root, labelled=True) if train else class_folders(path, others),
        open_source(test, root, labelled=True) if test else None,
        _ood_sources(ood, root) if ood else {},
    )


def _split(parent: Path, name: str) -> Path | None:
    """The folder or file of that name. A folder of pictures alone is a class, as trains can be."""
    found = []
    for path in (parent / entry for entry in visible_names(parent)):
        is_file = path.stem.lower() == name and path.suffix.lower() in FILE_SUFFIXES and path.is_file()
        if is_file or (path.name.lower() == name and path.is_dir() and subfolders(path)):
            found.append(path)
    if len(found) > 1:
        raise OodloError(
            f"{' and '.join(map(str, found))} could each be the {name} images. "
            "Move one away, or name the training images as data.root and the test images as data.test."
        )
    if not found and name == "test" and (parent / name).is_dir():
        raise OodloError(
            f"{parent / name} has no class folders. Sort its images by class, or move it away to have test "
            "images held out of training. If it is a class, rename it."
        )
    return found[0] if found else None


def _ood_sources(folder: Path, root: DataRoot) -> dict[str, Source]:
    sources: dict[str, Source] = {}
    for path in (folder / name for name in visible_names(folder)):
        if path.is_dir() or path.suffix.lower() in FILE_SUFFIXES:
            name = composed(path.name if path.is_dir() else path.stem)
            try:
                source = open_source(path, root, labelled=False)
            except OodloError as error:
                if path.is_dir() or path.suffix.lower() == ".npz":
                    raise
                log.warning("%s is not used as an OOD set. %s", path, error)  # It may be a stray note.
                continue
            if sources.setdefault(name, source) is not source:
                raise OodloError(f"{folder} holds two OOD sets named '{name}'. Rename one.")
    if loose := loose_pictures(folder):
        sources.setdefault("ood", Source(str(folder), loose))
    return sources


def _archive_layout(path: Path, root: DataRoot) -> Layout:
    archive = Archive(path)
    train, test = archive.find("train"), archive.find("test")
    ood = {
        original[4:]: array_source(archive, name, None, root, labelled=False)
        for name, original in archive.names.items()
        if name.startswith("ood_")
    }
    return Layout(
        array_source(archive, *train, root, labelled=True) if train else open_source(path, root, labelled=True),
        array_source(archive, *test, root, labelled=True) if test else None,
        ood,
    )
