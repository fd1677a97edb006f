"""The published OOD sets, by name."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from oodlo.data.datasets.cifar import cifar10_test, cifar100_test
from oodlo.data.datasets.download import Published, check_present, fetch
from oodlo.data.datasets.small_sets import mnist_test, svhn_test
from oodlo.data.files.decoding import decode_files, unreadable_error
from oodlo.data.files.pixels import READ_ERRORS, image_size
from oodlo.data.files.walk import find_images
from oodlo.data.images import ImageSet, Preparation, Shape
from oodlo.data.mapped import gather, reshaped
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError
from oodlo.system.files import json_digest

log = logging.getLogger(__name__)

NOISE_IMAGES = 10_000
_FRAME = 2
_FRAMED_SIDE = 32 + 2 * _FRAME


@dataclass(frozen=True)
class ImageArchive:
    """An archive with one folder of images. A `framed` one holds 32×32 crops in a black frame."""

    source: Published
    published_count: int
    framed: bool = False


def _odin(key: str, name: str, md5: str, inner: str, count: int = 10_000, framed: bool = False) -> ImageArchive:
    """A set as Liang, Li and Srikant prepared it for ODIN."""
    url = f"https://www.dropbox.com/s/{key}/{name}.tar.gz?dl=1"
    return ImageArchive(Published(url, md5, f"{name}.tar.gz", (f"{name}/{inner}",)), count, framed)


ARCHIVES = {
    "isun": _odin("ssz7qxfqae0cca5", "iSUN", "be77b0f2c26fda898afac5f99645ee70", "iSUN_patches", 8_925),
    "tin_crop": _odin("avgm2u562itwpkl", "Imagenet", "7c0827e4246c3718a5ee076e999e52e5", "test", framed=True),
    "tin_resize": _odin("kp3my3412u5k9rl", "Imagenet_resize", "0f9ff11d45babf2eff5fe12281d1ac31", "Imagenet_resize"),
    "lsun_crop": _odin("fhtsw1m3qxlwj6h", "LSUN", "458a0a0ab8e5f1cb4516d7400568e460", "test", framed=True),
    "lsun_resize": _odin("moqh2wh8696c3yl", "LSUN_resize", "278b7b31c8cb7e804a1465a8ce03a2dc", "LSUN_resize"),
    "textures": ImageArchive(
        Published(
            "https://www.robots.ox.ac.uk/~vgg/data/dtd/download/dtd-r1.0.1.tar.gz",
            "fff73e5086ae6bdbea199a49dfb8a4c1",
            "dtd/dtd-r1.0.1.tar.gz",
            ("dtd/dtd/images",),
        ),
        5_640,
    ),
    "places365": ImageArchive(
        Published(
            "http://data.csail.mit.edu/places/places365/val_256.tar",
            "e27b17d8d44f4af9a78502beb927f808",
            "val_256.tar",
            ("val_256",),
        ),
        36_500,
    ),
}


def load_published(
    name: str, root: DataRoot, preparation: Preparation, cut_frame: bool, noise_images: int | None = None
) -> ImageSet:
    """A set of the catalogue, prepared as the training images are."""
    shape = preparation.shape
    if name in _NOISES:
        return _noise(name, shape, noise_images or NOISE_IMAGES, root.cache)
    if name in _ARRAYS:
        return reshaped(ImageSet(_ARRAYS[name](root).images), preparation, root.cache)
    archive = ARCHIVES[name]
    folder = fetch(archive.source, root) / archive.source.contents[0]
    paths = list(find_images(folder))
    if not paths:
        raise OodloError(f"{folder} holds no images. Move it away to have it fetched afresh.")
    if len(paths) != archive.published_count:
        log.warning("%s has %d images. The published set has %d.", folder, len(paths), archive.published_count)

    def decode(how: Preparation) -> ImageSet:
        images, faults = decode_files(paths, how, root.cache, name)
        if faults or images is None:
            remedy = f"Replace them, or move {folder} away to have it fetched afresh."
            raise unreadable_error([(paths[position], fault) for position, fault in faults.items()], remedy)
        return images

    if not (archive.framed and _is_framed(paths[0])):
        return decode(preparation)
    framed = decode(Preparation(Shape(_FRAMED_SIDE, _FRAMED_SIDE, shape.channels)))
    if cut_frame:
        inner = framed.images[:, _FRAME:-_FRAME, _FRAME:-_FRAME]
        return reshaped(ImageSet(np.array(inner), origin=json_digest([framed.origin, "cut"])), preparation, root.cache)
    # The paper and ODIN feed all 36×36 pixels to networks that were trained on 32×32.
    return framed if shape[:2] == (32, 32) else reshaped(framed, preparation, root.cache)


def check_published(name: str, root: DataRoot) -> None:
    """It is an error if a set's files are missing. This needs no training images to prepare it by."""
    if name in ARCHIVES:
        check_present(ARCHIVES[name].source, root)
    elif name in _ARRAYS:
        _ARRAYS[name](root)


def _is_framed(path: str) -> bool:
    """Some mirrors hold these sets with the frame already cut off."""
    try:
        return image_size(path) == (_FRAMED_SIDE, _FRAMED_SIDE)
    except READ_ERRORS:
        return True  # Decoding names the file.


def _noise(name: str, shape: Shape, count: int, cache: Path) -> ImageSet:
    seed, draw = _NOISES[name]
    random = np.random.RandomState(seed)
    images = (draw(random, (1, *shape)).astype(np.uint8) for _ in range(count))
    return ImageSet(gather(images, count, shape, cache, name), origin=json_digest([name, seed]))


_NOISES: dict[str, tuple[int, Callable[[np.random.RandomState, tuple[int, ...]], np.ndarray]]] = {
    "uniform": (1, lambda random, size: np.rint(255 * random.random_sample(size))),
    # The paper's variance is 1. pytorch-ood's Gaussian noise has half that standard deviation.
    "gaussian": (2, lambda random, size: np.rint(255 * random.normal(0.5, 1.0, size).clip(0, 1))),
    # One colour each. Many are black, white or grey, as a covered lens or a failed render gives.
    "blank": (
        3,
        lambda random, size: np.full(size, random.normal(128, 100, random.choice([1, size[-1]])).clip(0, 255)),
    ),
}
_ARRAYS: dict[str, Callable[[DataRoot], ImageSet]] = {
    "cifar10": cifar10_test,
    "cifar100": cifar100_test,
    "mnist": mnist_test,
    "svhn": svhn_test,
}
NAMES = frozenset({*ARCHIVES, *_ARRAYS, *_NOISES})
