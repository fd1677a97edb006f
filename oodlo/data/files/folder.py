"""`data=folder`: a user's own images, from folders, image lists or arrays."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from oodlo.config.inputs import Inputs
from oodlo.data.files.layout import Layout, find_layout
from oodlo.data.files.sources import Faults, Source, check_faults, open_source
from oodlo.data.images import Dataset, ImageSet, Preparation, Shape, stratified_split
from oodlo.data.mapped import select
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError
from oodlo.files import expanded

log = logging.getLogger(__name__)

_LARGEST_DEFAULT_SIDE = 64
_LARGEST_SIDE = 4096


def folder(
    data_root: DataRoot,
    root: str,
    test: str | None = None,
    image_size: int | Sequence[int] | None = None,
    channels: int | None = None,
    test_fraction: float = 0.2,
) -> Dataset:
    """See conf/data/folder.yaml for the arguments, and docs/own-data.md for the layouts."""
    if not 0 < test_fraction < 1:
        raise OodloError(f"data.test_fraction must be between 0 and 1, not {test_fraction}.")
    layout = find_layout(_absolute(root), data_root)
    if test is not None:
        layout = replace(layout, test=open_source(_absolute(test), data_root, labelled=True))
    classes = _classes(layout)
    preparation = _preparation(layout.train, image_size, channels, data_root.inputs)

    sources, sets, faults = _load(layout, classes, preparation, test_fraction, data_root)
    check_faults(faults, data_root.skip_unreadable)
    if faults:
        # Splitting again makes the result that of a folder without those files.
        test_source = None if layout.test is None else layout.test.without(faults)
        layout = Layout(
            layout.train.without(faults), test_source, {name: each.without(faults) for name, each in layout.ood.items()}
        )
        sources, sets, faults = _load(layout, classes, preparation, test_fraction, data_root)
        check_faults(faults, skip=False)
    train, test_set, *ood = sets
    test_set = _without_training_images(train, test_set, sources[0], sources[1], data_root)
    log.info(
        "%d classes, %d training and %d test images of %d×%d×%d.", len(classes), len(train), len(test_set), *train.shape
    )
    return Dataset(train, test_set, classes, ood=dict(zip(layout.ood, ood, strict=True)), preparation=preparation)


def _absolute(path: object) -> Path:
    return expanded(str(path)).absolute()


def _classes(layout: Layout) -> list[str]:
    names = set(layout.train.labels or ())
    if layout.test and (unknown := sorted(set(layout.test.labels or ()) - names)):
        raise OodloError(
            f"{layout.test.title} has classes that {layout.train.title} lacks: {', '.join(unknown)}. "
            "Add training images of them, or make them an OOD set, under ood/NAME."
        )
    return sorted(names, key=lambda name: (int(name), name)) if all(map(str.isdecimal, names)) else sorted(names)


def _preparation(
    train: Source,
    image_size: int | Sequence[int] | None,
    channels: int | None,
    inputs: Inputs | None,
) -> Preparation:
    typical = train.typical_shape() if image_size is None or train.array else Shape(1, 1, 3)
    if inputs and image_size is None and typical.height >= inputs.size[0] and typical.width >= inputs.size[1]:
        image_size = inputs.size
    if image_size is None:  # Pictures that are too small for a backbone stay as they are, and it scales them up.
        sides = list(typical[:2]) if train.array or inputs else [min(typical.height, _LARGEST_DEFAULT_SIDE)] * 2
        inputs = None
    else:
        sides = list(image_size) if isinstance(image_size, list | tuple) else [image_size] * 2  # type: ignore[list-item]
    if len(sides) != 2 or not all(type(side) is int and 1 <= side <= _LARGEST_SIDE for side in sides):
        raise OodloError(f"data.image_size must be a side or [height,width], from 1 to {_LARGEST_SIDE}, not {sides}.")
    if channels not in (None, 1, 3):
        raise OodloError(f"data.channels must be 1 for grey or 3 for RGB, not {channels}.")
    shape = Shape(sides[0], sides[1], channels or typical.channels)
    if inputs is None:
        return Preparation(shape)
    return Preparation(shape, inputs.interpolation, inputs.crop_fraction)


def _load(
    layout: Layout, classes: list[str], preparation: Preparation, test_fraction: float, root: DataRoot
) -> tuple[list[Source], list[ImageSet], Faults]:
    """The training, test and OOD sources in that order, their images if all can be read, and the faults."""
    numbers = {name: number for number, name in enumerate(classes)}

    def targets(source: Source) -> np.ndarray | None:
        return None if source.labels is None else np.array([numbers[name] for name in source.labels], dtype=np.int64)

    train, test = layout.train, layout.test
    if test is None:
        labels = targets(train)
        assert labels is not None
        train, test = (train.take(part) for part in stratified_split(labels, test_fraction, seed=0))
    sources = [train, test, *layout.ood.values()]
    if empty := [source.title for source in sources if not source]:
        raise OodloError(
            f"{empty[0]} has too few readable images. Every class needs at least three, and an OOD set one."
        )
    loaded = [source.load(preparation, root.cache) for source in sources]
    faults = sorted({fault for _, found in loaded for fault in found})
    pairs = [] if faults else zip(loaded, sources, strict=True)
    return sources, [images.labelled(targets(source)) for (images, _), source in pairs if images], faults


def _without_training_images(
    train: ImageSet, test: ImageSet, trained: Source, tested: Source, root: DataRoot
) -> ImageSet:
    """A test image that was also trained on would flatter every figure."""
    training, testing = train.row_digests, test.row_digests
    repeated = np.isin(testing, training)
    if not repeated.any():
        return test
    first = int(repeated.argmax())
    example = f"{tested.name(first)} and {trained.name(int((training == testing[first]).argmax()))}"
    if repeated.all():
        raise OodloError(
            f"Every test image is identical to a training image, such as {example}. Give other test images."
        )
    log.warning(
        "%d test images are identical to training images, such as %s. They are not tested on.", repeated.sum(), example
    )
    return select(test, np.flatnonzero(~repeated), root.cache)
