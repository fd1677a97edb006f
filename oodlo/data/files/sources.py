"""A user's images before they are decoded: folders, image lists or arrays, and the split that each is for."""

import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from oodlo.data.files.arrays import Archive, ImageArray
from oodlo.data.files.decoding import decode_files, unreadable_error
from oodlo.data.files.lists import read_list
from oodlo.data.files.on_demand import is_too_large
from oodlo.data.files.pixels import SUFFIXES, ImageStats
from oodlo.data.files.tables import TABLE_SUFFIXES, read_table
from oodlo.data.files.unpacking import is_archive, unpacked
from oodlo.data.files.walk import composed, find_images, is_our_output, visible_names
from oodlo.data.images import ImageSet, Preparation, Shape
from oodlo.data.mapped import gather
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError, some_of
from oodlo.system.cache import file_states

log = logging.getLogger(__name__)

LIST_SUFFIXES = (".txt", ".lst")
ARRAY_SUFFIXES = (".npz", ".npy")
SPLIT_SUFFIXES = (".npz", *LIST_SUFFIXES, *TABLE_SUFFIXES)
FILE_SUFFIXES = (".npy", *SPLIT_SUFFIXES)
SKIP_REMEDY = "Replace or remove them, or pass over them with files.skip_unreadable=true."

Faults = list[tuple[str, str]]


class ImageRows(Protocol):
    """Images that are no files of their own: an array, or what the user holds in memory. They go by their row."""

    @property
    def title(self) -> str: ...

    @property
    def files(self) -> list[str]: ...

    @property
    def key(self) -> object: ...

    @property
    def shape(self) -> Shape | None:
        """That of an array."""

    def stats(self, rows: np.ndarray) -> Iterator[ImageStats]: ...

    def prepared(self, rows: np.ndarray, preparation: Preparation) -> Iterator[np.ndarray]:
        """uint8 (n, H, W, C) pieces."""


@dataclass(frozen=True, eq=False)
class Source:
    """One split of a `Layout`, by columns. `items` are paths, or else rows of `array`. `labels` are class names."""

    title: str
    items: Sequence[str] | Sequence[int]
    labels: Sequence[str] | None = None
    array: ImageRows | None = None
    groups: Sequence[str] | None = None  # From a table.
    masks: Mapping[str, tuple[str, ...]] | None = None  # The files of each image's mask.

    @property
    def paths(self) -> list[str]:
        return list(map(str, self.items))

    @property
    def files(self) -> list[str]:
        return self.array.files if self.array else self.paths

    def __len__(self) -> int:
        return len(self.items)

    def name(self, position: int) -> str:
        return f"row {self.items[position]} of {self.array.title}" if self.array else str(self.items[position])

    def images(self) -> Iterator[str | np.ndarray]:
        """The paths, or an array's pixels as they are stored."""
        if not isinstance(self.array, ImageArray):
            return iter(self.paths)
        return (image for chunk in self.array.chunks(np.array(self.items)) for image in chunk)

    def take(self, positions: Iterable[int]) -> "Source":
        chosen = list(positions)
        labels = self.labels and [self.labels[at] for at in chosen]
        groups = self.groups and [self.groups[at] for at in chosen]
        return replace(self, items=[self.items[at] for at in chosen], labels=labels, groups=groups)  # type: ignore[arg-type]

    def without(self, faults: Faults) -> "Source":
        bad = {path for path, _ in faults}
        return self.take(at for at, item in enumerate(self.items) if item not in bad)

    def cache_key(self) -> object:
        return [self.array.key, list(map(int, self.items))] if self.array else file_states(self.paths)

    def load(self, preparation: Preparation, cache: Path, on_demand: bool = False) -> tuple[ImageSet | None, Faults]:
        """The images that can be read, and what is wrong with each of the others."""
        if self.array:
            chunks = self.array.prepared(np.array(self.items), preparation)
            key = [self.cache_key(), repr(preparation)]
            return ImageSet(gather(chunks, len(self), preparation.shape, cache, key, self.files)), []
        paths = self.paths
        images, faults = decode_files(paths, preparation, cache, self.title, on_demand)
        return images, [(paths[at], fault) for at, fault in faults.items()]


def open_source(path: Path, root: DataRoot, labelled: bool) -> Source:
    """An array or an image list. Without labels, also a folder, an archive or a table."""
    if not path.exists():
        raise OodloError(f"{path} does not exist. Correct the path.")
    if is_archive(path):
        path = unpacked(path, root.cache, root.max_unpacked_gb)
    if path.is_dir():
        return _unlabelled_folder(path)
    if path.name.lower().endswith(TABLE_SUFFIXES):
        return Source(str(path), read_table(path, [root.list_root or path.parent], root.encoding).paths)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        archive = Archive(path, root.max_unpacked_gb)
        names = archive.find()
        if not names:
            raise OodloError(f"{path} holds {', '.join(archive.names)}. Name the arrays 'images' and 'labels'.")
        return array_source(archive, *names, root, labelled)
    if path.suffix.lower() in LIST_SUFFIXES:
        paths, labels = read_list(path, root.list_root, root.path, root.encoding)
        return Source(str(path), paths, _list_labels(path, paths, labels) if labelled else None)
    raise OodloError(
        f"{path} is not a folder, a zip or tar file, an .npz or .npy file, a .csv table or a .txt list. Give one."
    )


def array_source(archive: Archive, images: str, labels: str | None, root: DataRoot, labelled: bool) -> Source:
    array = ImageArray(archive, images, root.array_layout)
    if labelled and labels is None:
        raise OodloError(
            f"{array.title} has no labels. Add them, named as in images and labels, or x_train and y_train. "
            "Those of an .npy file are labels.npy beside it."
        )
    if not (labelled and labels):
        return Source(array.title, range(len(array)), None, array)
    names = [class_name(name, array.title) for name in archive.labels(labels, len(array))]
    return Source(array.title, range(len(array)), names, array)


def subfolders(folder: Path) -> list[Path]:
    paths = (os.path.join(folder, name) for name in visible_names(folder))  # noqa: PTH118
    return [Path(path) for path in paths if os.path.isdir(path) and not is_our_output(path)]  # noqa: PTH112


def loose_images(folder: Path) -> list[str]:
    paths = (folder / name for name in visible_names(folder))
    return [str(path) for path in paths if path.suffix.lower() in SUFFIXES and path.is_file()]


def load_unlabelled(source: Source, preparation: Preparation, root: DataRoot) -> ImageSet:
    images, faults = source.load(preparation, root.cache, is_too_large(len(source), preparation, root.max_decoded_gb))
    check_faults(faults, root.skip_unreadable and images is not None)
    assert images is not None
    return images


def check_faults(faults: Faults, skip: bool) -> None:
    if faults and not skip:
        raise unreadable_error(faults, SKIP_REMEDY)
    if faults:
        log.warning("Skipped %d unreadable images, such as %s: %s.", len(faults), *faults[0])


def _unlabelled_folder(folder: Path) -> Source:
    paths = list(find_images(folder))
    if not paths:
        raise OodloError(f"{folder} holds no images. Fill it, or leave it out.")
    return Source(str(folder), paths)


def _list_labels(file: Path, paths: Sequence[str], labels: Sequence[str | None]) -> list[str]:
    if None in labels:
        raise OodloError(f"In {file}, {paths[labels.index(None)]} has no label. Write 'relative/path label'.")
    if several := next((label for label in labels if re.fullmatch(r"[-\d.]+([\s,;]+[-\d.]+)+", str(label))), None):
        raise OodloError(
            f"{file} has several numbers for a label, as in '{several}'. Choose one with data.label_column=1."
        )
    names = {label: class_name(str(label), str(file)) for label in set(labels)}
    return [names[label] for label in labels]


@dataclass(frozen=True)
class Layout:
    """The one table that every layout resolves to: each image's path, label, group and masks, by its split.

    Attributes:
        labelled: the `train` split, and `validation` and `test` where the user has any.
        ood: the OOD sets, by name.
        kind: names the layout for the user.
        folder: what lies under it and is in no split was passed over.
        has_defects: whether the OOD sets are defects, whose masks may lie nearby.
    """

    labelled: Mapping[str, Source]
    kind: str = ""
    ood: dict[str, Source] = field(default_factory=dict)
    folder: Path | None = None
    has_defects: bool = False

    @classmethod
    def of(cls, sources: Mapping[str, Source | None], kind: str = "") -> "Layout":
        """From those of the `sources` that are splits."""
        splits = ((split, sources.get(split)) for split in ("train", "validation", "test"))
        return cls({split: source for split, source in splits if source is not None}, kind)

    @property
    def train(self) -> Source:
        return self.labelled["train"]

    @property
    def splits(self) -> dict[str, Source]:
        """All of them, with the OOD sets as `ood/NAME`."""
        return {**self.labelled, **{f"ood/{name}": source for name, source in self.ood.items()}}

    def with_splits(self, sources: Mapping[str, Source | None]) -> "Layout":
        """These take the place of its own, and None takes one away."""
        return replace(self, labelled=Layout.of({**self.labelled, **sources}).labelled)

    def without(self, faults: Faults) -> "Layout":
        labelled = {split: source.without(faults) for split, source in self.labelled.items()}
        return replace(self, labelled=labelled, ood={name: each.without(faults) for name, each in self.ood.items()})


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
    if loose := loose_images(folder):
        sources.setdefault("ood", Source(str(folder), loose))
    return sources


def array_layout(path: Path, root: DataRoot) -> Layout:
    archive = Archive(path, root.max_unpacked_gb)

    def split(*names: str) -> Source | None:
        pair = next(filter(None, map(archive.find, names)), None)
        return array_source(archive, *pair, root, labelled=True) if pair else None

    ood = {
        original[4:]: array_source(archive, name, None, root, labelled=False)
        for name, original in archive.names.items()
        if name.startswith("ood_")
    }
    train = split("train") or open_source(path, root, labelled=True)
    splits = {"train": train, "test": split("test"), "validation": split("val", "valid", "validation")}
    return replace(Layout.of(splits, "arrays"), ood=ood)


def class_name(label: str, where: str) -> str:
    """As it was typed, on one line."""
    if re.fullmatch(r"[-−]0*[1-9]\d*(\.0+)?", label):
        raise OodloError(f"{where} has the label {label}, which marks OOD images. Move them to an OOD set.")
    return re.sub(r"\s*\n\s*", " ", composed(label))


def in_order(names: Iterable[str]) -> list[str]:
    numbers = {name: _whole_number(name) for name in set(names)}
    are_numbers = None not in numbers.values()
    return sorted(numbers, key=lambda name: (numbers[name] if are_numbers else 0, name))


def _whole_number(name: str) -> int | None:
    match = re.fullmatch(r"(\d{1,100})(\.0+)?", name)
    return int(match[1]) if match else None


def class_numbers(
    training: Sequence[str], others: Iterable[str], similar: str, where: str
) -> tuple[list[str], dict[str, int]]:
    """The classes, and the number of every spelling that means one of them.

    `similar` says what becomes of training labels that differ only in case, spaces or Unicode form.
    """
    if similar not in ("refuse", "merge", "keep"):
        raise OodloError(f"data.similar_names must be refuse, merge or keep, not {similar}.")
    spellings: dict[str, list[str]] = {}
    for name in in_order(training):
        spellings.setdefault(name if similar == "keep" else _plain(name), []).append(name)
    twins = [" and ".join(map(repr, each)) for each in spellings.values() if len(each) > 1]
    if twins and similar == "refuse":
        raise OodloError(
            f"These class names in {where} differ only in case, spaces or Unicode form: {some_of(twins, '; ')}. Set "
            "data.similar_names=merge if each pair is one class, or data.similar_names=keep if they are different ones."
        )
    classes = [names[0] for names in spellings.values()]
    numbers = {name: number for number, names in enumerate(spellings.values()) for name in names}
    by_plain = {key: number for number, key in enumerate(spellings)}
    values = Counter(map(_whole_number, classes))
    by_value = {_whole_number(name): number for name, number in numbers.items() if values[_whole_number(name)] == 1}
    for name in set(others) - numbers.keys():  # Another split may have 7 for 007.
        if _plain(name) in by_plain:
            numbers[name] = by_plain[_plain(name)]
        elif _whole_number(name) in by_value.keys() - {None}:
            numbers[name] = by_value[_whole_number(name)]
    return classes, numbers


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", re.sub(r"^(\d+)\.0+$", r"\1", name)).casefold().split())
