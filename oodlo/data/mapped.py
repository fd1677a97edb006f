"""Image sets that are made in chunks, and go to a memory-mapped file if they are large."""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from oodlo.data.files.on_demand import ImageFiles
from oodlo.data.files.pixels import to_pixels
from oodlo.data.images import Dataset, ImageSet, Preparation, Shape, chunks
from oodlo.errors import OodloError
from oodlo.system.cache import cache_entry
from oodlo.system.files import json_digest

MEMORY_LIMIT_BYTES = 1 << 26


def gather(
    parts: Iterable[np.ndarray], count: int, shape: Shape, cache: Path, key: object, sources: Sequence[str] = ()
) -> np.ndarray:
    """Some images as one uint8 array. `parts` is lazy, and `key` tells apart any two results that can differ."""
    if count * int(np.prod(shape)) <= MEMORY_LIMIT_BYTES:
        return np.concatenate(list(parts), out=np.empty((count, *shape), np.uint8))
    entry = cache_entry(cache, "arrays", [key, count, shape])
    return entry.get(lambda: (("images", part) for part in parts), sources)["images"]


def select(images: ImageSet, indices: np.ndarray, cache: Path) -> ImageSet:
    """`images.subset(indices)`, for subsets that may not fit in memory."""
    if images.is_on_demand:
        return images.subset(indices)
    key = _digest(images.row_digests[indices])
    pixels = gather(chunks(images.images, indices), len(indices), images.shape, cache, key)
    return images.subset(indices, pixels).set_row_digests(images.row_digests[indices])


def concatenated(sets: Sequence[ImageSet], cache: Path) -> ImageSet:
    """Labelled sets of one shape, one after the other."""
    digests = np.concatenate([each.row_digests for each in sets])
    files = [each.images for each in sets if isinstance(each.images, ImageFiles)]
    pixels: np.ndarray | ImageFiles
    if len(files) == len(sets):
        pixels = ImageFiles.joined(files)
    else:
        parts = (chunk for each in sets for chunk in chunks(each.images))
        pixels = gather(parts, len(digests), sets[0].shape, cache, _digest(digests))
    labels = np.concatenate([each.targets for each in sets])
    return ImageSet(pixels, labels, json_digest([each.fingerprint for each in sets])).set_row_digests(digests)


def _digest(row_digests: np.ndarray) -> str:
    return hashlib.sha256(row_digests.tobytes()).hexdigest()


def reshaped(images: ImageSet, preparation: Preparation, cache: Path) -> ImageSet:
    """A set that has the shape already is taken as it is."""
    shape = preparation.shape
    if images.shape == shape:
        return images
    parts = (reshape_array(images.images[at : at + 1], preparation) for at in range(len(images)))
    pixels = gather(parts, len(images), shape, cache, [_digest(images.row_digests), preparation.changes])
    origin = preparation.origin(json_digest([images.fingerprint, shape]))
    return ImageSet(pixels, images.labels, origin, paths=images.paths)


def reshape_array(images: np.ndarray, preparation: Preparation) -> np.ndarray:
    """uint8 (N, H, W, C) images, prepared exactly as files of them would be."""
    shape = preparation.shape
    if images.shape[1:] == shape and preparation.crop_fraction == 1:
        return images
    if images.shape[3] not in (1, 3, 4) or (shape.channels not in (1, 3) and not preparation.fourth_band):
        raise OodloError(
            f"Images of {Shape(*images.shape[1:])} cannot be brought to {shape}: only grey, RGB and RGBA images "
            "are converted. Give them that shape yourself, as (N, H, W, C)."
        )
    converted = (Image.fromarray(image[..., 0] if image.shape[2] == 1 else image) for image in images)
    return np.stack([to_pixels(image, preparation) for image in converted])


def without_classes(dataset: Dataset, unseen: Collection[int], cache: Path) -> Dataset:
    """The other classes, numbered anew. The test images of the `unseen` ones become the OOD set `unseen`."""
    known = [label for label in range(len(dataset.classes)) if label not in unseen]
    is_unseen = np.isin(dataset.test.targets, list(unseen))
    if not known or is_unseen.all() or (dataset.has_test and not is_unseen.any()):
        raise OodloError("data.unseen must leave test images on both sides, the known and the unseen. Change it.")
    if "unseen" in dataset.ood:
        raise OodloError("The data has an OOD set named 'unseen' already. Rename it, or leave data.unseen out.")

    def of_known(images: ImageSet) -> ImageSet:
        chosen = select(images, np.flatnonzero(np.isin(images.targets, known)), cache)
        return replace(chosen, labels=np.searchsorted(known, chosen.targets)).set_row_digests(chosen.row_digests)

    train = of_known(dataset.train)
    rows = np.flatnonzero(np.isin(dataset.train.targets, known))
    held_out = dataset.validation_rows
    groups = [[known.index(label) for label in group if label in known] for group in dataset.groups or ()]
    return replace(
        dataset,
        train=train,
        test=of_known(dataset.test) if dataset.has_test else train,
        classes=[dataset.classes[label] for label in known],
        groups=list(filter(None, groups)) or None,
        ood={**dataset.ood, "unseen": select(dataset.test, np.flatnonzero(is_unseen), cache).labelled(None)},
        scenes=None if dataset.scenes is None else dataset.scenes[rows],
        validation_rows=None if held_out is None else np.flatnonzero(np.isin(rows, held_out)),
    )
