"""A user's images before they are decoded: a folder, an image list, or an array."""

import logging
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_low

import numpy as np

from oodlo.data.files.arrays import Archive, ImageArray
from oodlo.data.files.decoding import decode_files, unreadable_error
from oodlo.data.files.lists import read_list
from oodlo.data.files.pictures import READ_ERRORS, SUFFIXES, picture_size
from oodlo.data.files.walk import composed, find_pictures, visible_names
from oodlo.data.images import ImageSet, Preparation, Shape
from oodlo.data.mapped import gather, reshape_array
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

LIST_SUFFIXES = (".txt", ".lst")
FILE_SUFFIXES = (".npz", *LIST_SUFFIXES)
SKIP_REMEDY = "Replace or remove them, or pass over them with files.skip_unreadable=true."
_SIZE_SAMPLE = 101

Faults = list[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Source:
    """`items` are the paths of picture files, or else rows of `array`. `labels` are class names."""

    title: str
    items: Sequence[str] | Sequence[int]
    labels: Sequence[str] | None = None
    array: ImageArray | None = None

    def __len__(self) -> int:
        return len(self.items)

    def name(self, position: int) -> str:
        return f"row {self.items[position]} of {self.array.title}" if self.array else str(self.items[position])

    def take(self, positions: Iterable[int]) -> "Source":
        chosen = list(positions)
        labels = self.labels and [self.labels[at] for at in chosen]
        return replace(self, items=[self.items[at] for at in chosen], labels=labels)  # type: ignore[arg-type]

    def without(self, faults: Faults) -> "Source":
        bad = {path for path, _ in faults}
        return self.take(at for at, item in enumerate(self.items) if item not in bad)

    def typical_shape(self) -> Shape:
        """An array's own shape. For files, an RGB square with the median shorter side of a sample."""
        if self.array:
            return self.array.shape
        sides = []
        for path in self.items[:: max(1, len(self) // _SIZE_SAMPLE)]:
            with suppress(*READ_ERRORS):
                sides.append(min(picture_size(str(path))))
        side = median_low(sides or [1])
        return Shape(side, side, 3)

    def load(self, preparation: Preparation, cache: Path) -> tuple[ImageSet | None, Faults]:
        """The images that can be read, and what is wrong with each of the others."""
        if array := self.array:
            status, rows = array.archive.path.stat(), np.array(self.items)
            state = [str(array.archive.path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns]

            def make() -> Iterable[np.ndarray]:
                return (reshape_array(chunk, preparation) for chunk in array.chunks(rows))

            return ImageSet(
                gather(
                    make,
                    len(rows),
                    preparation.shape,
                    cache,
                    [state, preparation.changes, array.name, array.layout, rows.tolist()],
                )
            ), []
        paths = list(map(str, self.items))
        images, faults = decode_files(paths, preparation, cache, self.title)
        return images, [(paths[at], fault) for at, fault in faults.items()]


def open_source(path: Path, root: DataRoot, labelled: bool) -> Source:
    if not path.exists():
        raise OodloError(f"{path} does not exist. Correct the path.")
    if path.is_dir():
        return class_folders(path, subfolders(path)) if labelled else _unlabelled_folder(path)
    if path.suffix.lower() == ".npz":
        archive = Archive(path)
        if not (names := archive.find()):
            raise OodloError(f"{path} holds {', '.join(archive.names)}. Name the arrays 'images' and 'labels'.")
        return array_source(archive, *names, root, labelled)
    if path.suffix.lower() in LIST_SUFFIXES:
        paths, labels = read_list(path, root.list_root, root.path)
        return Source(str(path), paths, _list_labels(path, paths, labels) if labelled else None)
    raise OodloError(f"{path} is not a folder, an .npz file or a .txt list of images. Give one of these.")


def array_source(archive: Archive, images: str, labels: str | None, root: DataRoot, labelled: bool) -> Source:
    array = ImageArray(archive, images, root.array_layout)
    if labelled and labels is None:
        raise OodloError(
            f"{array.title} has no labels. Add them, named as in images and labels, or x_train and y_train."
        )
    names = (
        [_class_name(name, array.title) for name in archive.labels(labels, len(array))] if labelled and labels else None
    )
    return Source(array.title, range(len(array)), names, array)


def subfolders(folder: Path) -> list[Path]:
    return [folder / name for name in visible_names(folder) if os.path.isdir(os.path.join(folder, name))]  # noqa: PTH112, PTH118


def loose_pictures(folder: Path) -> list[str]:
    return [
        str(path)
        for name in visible_names(folder)
        if (path := folder / name).suffix.lower() in SUFFIXES and path.is_file()
    ]


def class_folders(parent: Path, folders: Sequence[Path]) -> Source:
    if not folders:
        raise OodloError(f"{parent} has no class folders. Put each class's images in a folder named after it.")
    if loose := loose_pictures(parent):
        log.warning("%d images lie in %s outside any class folder, and are not used.", len(loose), parent)
    found = {folder: list(find_pictures(folder)) for folder in folders}
    if empty := [str(folder) for folder, paths in found.items() if not paths]:
        raise OodloError(f"These class folders hold no images: {', '.join(empty)}. Fill them or remove them.")
    labels = [name for folder, paths in found.items() for name in [composed(folder.name)] * len(paths)]
    return Source(str(parent), [path for paths in found.values() for path in paths], labels)


def load_unlabelled(source: Source, preparation: Preparation, root: DataRoot) -> ImageSet:
    images, faults = source.load(preparation, root.cache)
    check_faults(faults, root.skip_unreadable and images is not None)
    assert images is not None
    return images


def check_faults(faults: Faults, skip: bool) -> None:
    if faults and not skip:
        raise unreadable_error(faults, SKIP_REMEDY)
    if faults:
        log.warning("Skipped %d unreadable images, such as %s: %s.", len(faults), *faults[0])


def _unlabelled_folder(folder: Path) -> Source:
    if not (paths := list(find_pictures(folder))):
        raise OodloError(f"{folder} holds no images. Fill it, or leave it out.")
    return Source(str(folder), paths)


def _list_labels(file: Path, paths: Sequence[str], labels: Sequence[str | None]) -> list[str]:
    if None in labels:
        raise OodloError(f"In {file}, {paths[labels.index(None)]} has no label. Write 'relative/path label'.")
    names = {label: _class_name(str(label), str(file)) for label in set(labels)}
    return [names[label] for label in labels]


def _class_name(label: str, where: str) -> str:
    """'3', '03' and '3.0' are one class."""
    try:
        number = float(label.replace("−", "-"))
    except ValueError:
        return composed(label)
    if number < 0:
        raise OodloError(f"{where} has the label {label}, which marks OOD images. Move them to an OOD set.")
    return str(int(number)) if number.is_integer() and number < 2**53 and "_" not in label else label
