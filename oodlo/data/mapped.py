"""Image sets that are made in chunks, and go to a memory-mapped file if they are large."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from oodlo.code_digests import package_digest
from oodlo.data.files.pictures import to_pixels
from oodlo.data.images import ImageSet, Preparation, Shape, chunks
from oodlo.errors import OodloError
from oodlo.files import atomic_write, json_digest

MEMORY_LIMIT_BYTES = 1 << 26


def gather(make: Callable[[], Iterable[np.ndarray]], count: int, shape: Shape, cache: Path, key: object) -> np.ndarray:
    """The chunks as one uint8 array. `key` must tell apart any two results that can differ."""
    size = count * int(np.prod(shape))
    if size <= MEMORY_LIMIT_BYTES:
        return np.concatenate(list(make()), out=np.empty((count, *shape), np.uint8))
    path = cache / "images" / f"{json_digest([key, count, shape, package_digest('data')])[:32]}.u8"
    if not path.exists() or path.stat().st_size != size:
        with atomic_write(path) as file:
            for chunk in make():
                file.write(chunk.tobytes())
    return np.memmap(path, np.uint8, "r", shape=(count, *shape))


def select(images: ImageSet, indices: np.ndarray, cache: Path) -> ImageSet:
    """`images.subset(indices)`, for subsets that may not fit in memory."""
    key = _digest(images.row_digests[indices])
    pixels = gather(lambda: chunks(images.images, indices), len(indices), images.shape, cache, key)
    return images.subset(indices, pixels).knowing(images.row_digests[indices])


def concatenated(sets: Sequence[ImageSet], cache: Path) -> ImageSet:
    """Labelled sets of one shape, one after the other."""
    digests = np.concatenate([each.row_digests for each in sets])
    pixels = gather(
        lambda: (chunk for each in sets for chunk in chunks(each.images)),
        len(digests),
        sets[0].shape,
        cache,
        _digest(digests),
    )
    labels = np.concatenate([each.targets for each in sets])
    return ImageSet(pixels, labels, json_digest([each.fingerprint for each in sets])).knowing(digests)


def _digest(row_digests: np.ndarray) -> str:
    return hashlib.sha256(row_digests.tobytes()).hexdigest()


def reshaped(images: ImageSet, preparation: Preparation, cache: Path) -> ImageSet:
    """A set that has the shape already is taken as it is."""
    if images.shape == (shape := preparation.shape):
        return images

    def make() -> Iterable[np.ndarray]:
        return (reshape_array(image[None], preparation) for image in images.images)

    pixels = gather(make, len(images), shape, cache, [_digest(images.row_digests), preparation.changes])
    return ImageSet(pixels, images.labels, preparation.origin(json_digest([images.fingerprint, shape])))


def reshape_array(images: np.ndarray, preparation: Preparation) -> np.ndarray:
    """uint8 (N, H, W, C) images, prepared exactly as files of them would be."""
    if images.shape[1:] == (shape := preparation.shape) and preparation.crop_fraction == 1:
        return images
    if images.shape[3] not in (1, 3, 4) or (shape.channels not in (1, 3) and not preparation.fourth_band):
        raise OodloError(
            f"Images of {Shape(*images.shape[1:])} cannot be brought to {shape}: only grey, RGB and RGBA images "
            "are converted. Give them that shape yourself, as (N, H, W, C)."
        )
    pictures = (Image.fromarray(image[..., 0] if image.shape[2] == 1 else image) for image in images)
    return np.stack([to_pixels(picture, preparation) for picture in pictures])
