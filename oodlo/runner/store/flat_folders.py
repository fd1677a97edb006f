"""The quirk `flat_folders`: a user's images as some stored ensembles read them. Never change what this does."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median_low

import numpy as np

from oodlo.data.files.pixels import READ_ERRORS, image_size
from oodlo.data.files.sources import (
    LIST_SUFFIXES,
    Faults,
    Layout,
    Source,
    array_layout,
    check_faults,
    in_order,
    ood_sources,
    open_source,
    subfolders,
)
from oodlo.data.files.walk import composed, find_images, visible_names
from oodlo.data.images import Dataset, ImageSet, Preparation, Shape
from oodlo.data.mapped import select
from oodlo.data.root import DataRoot
from oodlo.data.splits import stratified_split
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

_UNREADABLE_THEN = (".avif", ".heic", ".heif")


def read_flat_folders(
    root: DataRoot,
    path: Path,
    test: Path | None,
    sides: Sequence[int] | None,
    channels: int | None,
    test_fraction: float = 0.2,
) -> Dataset:
    log.warning(
        "Warning: the images are read as they were for this ensemble's training. Validation folders are passed over, "
        "and copies may lie on both sides of a split. To read them rightly, train a new one without `ensemble`."
    )
    layout = _layout(path, root).with_splits({"validation": None})
    layout = layout if test is None else layout.with_splits({"test": _labelled(test, root)})
    classes = in_order(layout.train.labels or ())
    if given := layout.labelled.get("test"):
        unknown = sorted(set(given.labels or ()) - set(classes))
        if unknown:
            raise OodloError(f"{given.title} has classes that {layout.train.title} lacks: {', '.join(unknown)}.")
    typical = (layout.train.array and layout.train.array.shape) or Shape(0, 0, 3)
    sides = sides or (typical[:2] if layout.train.array else [min(_usual_side(layout.train), 64)] * 2)
    preparation = Preparation(Shape(sides[0], sides[1], channels or typical.channels))
    sets, faults = _load(layout, classes, preparation, test_fraction, root)
    check_faults(faults, root.skip_unreadable)
    if faults:  # Splitting again makes the result that of a folder without those files.
        sets, faults = _load(layout.without(faults), classes, preparation, test_fraction, root)
        check_faults(faults, skip=False)
    train, tested, *ood = sets
    repeated = np.isin(tested.row_digests, train.row_digests)
    if repeated.any():
        if repeated.all():
            raise OodloError("Every test image is identical to a training image. Give other test images.")
        log.warning("%d test images are identical to training images. They are not tested on.", repeated.sum())
        tested = select(tested, np.flatnonzero(~repeated), root.cache)
    return Dataset(train, tested, classes, ood=dict(zip(layout.ood, ood, strict=True)))


def _layout(path: Path, root: DataRoot) -> Layout:
    if not path.is_dir():
        is_array = path.suffix.lower() == ".npz" and path.is_file()
        return array_layout(path, root) if is_array else Layout({"train": _labelled(path, root)})
    train = _split(path, "train")
    test = _split(path, "test")
    ood = next((folder for folder in subfolders(path) if folder.name.lower() == "ood"), None)
    others = [folder for folder in subfolders(path) if folder not in (train, test, ood)]
    training = _labelled(train, root) if train else _by_folder(path, others)
    layout = Layout.of({"train": training, "test": _labelled(test, root) if test else None})
    return replace(layout, ood=ood_sources(ood, root) if ood else {})


def _split(parent: Path, name: str) -> Path | None:
    for path in (parent / entry for entry in visible_names(parent)):
        is_file = path.stem.lower() == name and path.suffix.lower() in (".npz", *LIST_SUFFIXES) and path.is_file()
        if is_file or (path.name.lower() == name and path.is_dir() and subfolders(path)):
            return path
    return None


def _labelled(path: Path, root: DataRoot) -> Source:
    return _by_folder(path, subfolders(path)) if path.is_dir() else open_source(path, root, labelled=True)


def _by_folder(parent: Path, folders: Sequence[Path]) -> Source:
    rows = [(path, composed(folder.name)) for folder in folders for path in find_images(folder)]
    return Source(str(parent), [path for path, _ in rows], [name for _, name in rows])


def _usual_side(source: Source) -> int:
    sides = []
    for path in source.paths[:: max(1, len(source) // 101)]:
        with suppress(*READ_ERRORS):
            if not path.lower().endswith(_UNREADABLE_THEN):
                sides.append(min(image_size(path)))
    return median_low(sides or [1])


def _load(
    layout: Layout, classes: list[str], preparation: Preparation, test_fraction: float, root: DataRoot
) -> tuple[list[ImageSet], Faults]:
    """The training, test and OOD images in that order if all can be read, and the faults."""
    numbers = {name: number for number, name in enumerate(classes)}

    def targets(source: Source) -> np.ndarray:
        return np.array([numbers[name] for name in source.labels or ()], dtype=np.int64)

    train = layout.train
    test = layout.labelled.get("test")
    if test is None:
        staying, tested = stratified_split(targets(train), test_fraction, seed=0)
        test = train.take(tested)
        train = train.take(staying)
    sources = [train, test, *layout.ood.values()]
    if empty := [source.title for source in sources if not source]:
        raise OodloError(f"{empty[0]} has too few readable images.")
    loaded = [source.load(preparation, root.cache) for source in sources]
    paths = (path for each in sources for path in each.paths)
    newer = [(path, "its format was not read") for path in paths if path.lower().endswith(_UNREADABLE_THEN)]
    faults = sorted({*newer, *(fault for _, own in loaded for fault in own)})
    pairs = [] if faults else zip(loaded, sources, strict=True)
    return [images.labelled(targets(each) if each.labels else None) for (images, _), each in pairs if images], faults
