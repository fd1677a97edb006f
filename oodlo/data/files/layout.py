"""Which of a user's images are for training, validation, testing and OOD."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from oodlo.data.files.arrays import Archive
from oodlo.data.files.sources import FILE_SUFFIXES, Faults, Source, array_source, loose_pictures, open_source
from oodlo.data.files.unpacking import is_archive
from oodlo.data.files.walk import composed, visible_names
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Layout:
    """`kind` names it for the user. What lies under `folder` and is in no source was passed over."""

    train: Source
    test: Source | None = None
    validation: Source | None = None
    ood: dict[str, Source] = field(default_factory=dict)
    kind: str = ""
    folder: Path | None = None

    def sources(self) -> Iterator[tuple[str, Source]]:
        """Each under its role, or as `ood/NAME`."""
        labelled = {"train": self.train, "validation": self.validation, "test": self.test}
        yield from ((role, source) for role, source in labelled.items() if source is not None)
        yield from ((f"ood/{name}", source) for name, source in self.ood.items())

    def without(self, faults: Faults) -> "Layout":
        test, validation = (None if each is None else each.without(faults) for each in (self.test, self.validation))
        ood = {name: source.without(faults) for name, source in self.ood.items()}
        return replace(self, train=self.train.without(faults), test=test, validation=validation, ood=ood)


def ood_sources(folder: Path, root: DataRoot) -> dict[str, Source]:
    sources: dict[str, Source] = {}
    for path in (folder / name for name in visible_names(folder)):
        if path.is_dir() or path.suffix.lower() in FILE_SUFFIXES or is_archive(path):
            name = composed(path.name if path.is_dir() else path.stem.removesuffix(".tar"))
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


def array_layout(path: Path, root: DataRoot) -> Layout:
    archive = Archive(path)

    def split(*names: str) -> Source | None:
        found = next(filter(None, map(archive.find, names)), None)
        return array_source(archive, *found, root, labelled=True) if found else None

    ood = {
        original[4:]: array_source(archive, name, None, root, labelled=False)
        for name, original in archive.names.items()
        if name.startswith("ood_")
    }
    train = split("train") or open_source(path, root, labelled=True)
    return Layout(train, split("test"), split("val", "valid", "validation"), ood, "arrays")
