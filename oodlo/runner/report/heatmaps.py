"""Anomaly maps, drawn over their images."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from oodlo.data.files.on_demand import ImageFiles
from oodlo.data.files.pixels import read_stats
from oodlo.data.images import Preparation, Shape
from oodlo.errors import OodloError
from oodlo.system.files import atomic_write

_YELLOW = np.array([255, 220, 0])
_RED = np.array([230, 0, 0])
_BOX_COLOUR = (0, 200, 255)
_LEAST_REACH = 48
_OPACITY = 0.7
_LARGEST_SIDE = 1024


def overlay(pixels: np.ndarray, anomalies: np.ndarray, map_range: tuple[float, float]) -> np.ndarray:
    """uint8 (H, W, 3). A place below the range stays as it is, and one at its top is red."""
    fitted = np.asarray(Image.fromarray(anomalies).resize(pixels.shape[1::-1], Image.Resampling.BILINEAR))
    heat = ((fitted - map_range[0]) / (map_range[1] - map_range[0])).clip(0, 1)[..., None]
    colours = _YELLOW + heat * (_RED - _YELLOW)
    share = _OPACITY * np.minimum(2 * heat, 1)
    return ((1 - share) * pixels[..., :3] + share * colours).round().astype(np.uint8)


def upright_size(path: str) -> tuple[int, int]:
    """The width and height."""
    stats = read_stats(path, 1)
    return stats.width, stats.height


def overlay_on_file(
    path: str, anomalies: np.ndarray, preparation: Preparation, map_range: tuple[float, float]
) -> np.ndarray:
    """The part of the image that the network saw. If that was all of it, it gets its own proportions back."""
    if preparation.squash:
        size = upright_size(path)
        scale = min(1, _LARGEST_SIDE / max(size))
        width, height = (max(1, round(scale * side)) for side in size)
        preparation = replace(preparation, shape=Shape(height, width, preparation.shape.channels))
    return overlay(_pixels(path, preparation), anomalies, map_range)


def with_boxes(shown: np.ndarray, regions: np.ndarray, seen: Sequence[float]) -> np.ndarray:
    """`shown` is RGB, and shows the box `seen` of the original. The lines lie outside the regions."""
    image = Image.fromarray(shown)
    start, end = np.reshape(seen, (2, 2))
    line = max(1, max(image.size) // 200)
    for region in regions:
        first, last = (region[:4].reshape(2, 2) - start) * image.size / (end - start)
        corners = np.clip([first - 2 * line, last + 2 * line], 0, np.subtract(image.size, 1))
        ImageDraw.Draw(image).rectangle(corners.ravel().tolist(), outline=_BOX_COLOUR, width=line)
    return np.asarray(image)


def close_up(path: str, region: np.ndarray, size: tuple[int, int], preparation: Preparation) -> np.ndarray:
    """A region of the original of that `size`, at full resolution and with some of its surroundings."""
    whole = replace(preparation, shape=Shape(size[1], size[0], preparation.shape.channels), crop_fraction=1.0)
    first, last = region[:4].reshape(2, 2)
    reach = max(_LEAST_REACH, 0.75 * (last - first).max())
    left, top = np.maximum((first + last) / 2 - reach, 0).astype(int)
    right, bottom = np.ceil((first + last) / 2 + reach).astype(int)
    return _pixels(path, whole)[top:bottom, left:right]


def _pixels(path: str, preparation: Preparation) -> np.ndarray:
    return ImageFiles(np.array([path], object), preparation)[0]


class MapFolder:
    """`oodlo predict maps=DIR`. It mirrors the folders under `images`, and adds `.KIND.png` to each image's name."""

    def __init__(self, folder: Path, images: Path) -> None:
        if folder.resolve().is_relative_to(images.resolve()):
            raise OodloError(
                f"maps={folder} lies among the images, where its maps would be judged too. Choose another."
            )
        self._folder = folder
        self._home = (images if images.is_dir() else images.parent).absolute()

    def write(self, path: str, image: np.ndarray, kind: str = "map") -> None:
        source = Path(path).absolute()
        if ".." in source.parts or not source.is_relative_to(self._home):  # A list may name files anywhere.
            relative = source.resolve().relative_to(source.anchor)
        else:
            relative = source.relative_to(self._home)
        with atomic_write(self._folder / f"{relative}.{kind}.png") as file:
            Image.fromarray(image).save(file, "PNG", compress_level=1)
