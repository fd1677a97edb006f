"""Anomaly maps, drawn over their pictures."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from oodlo.data.files.on_demand import PictureFiles
from oodlo.data.files.pictures import read_stats
from oodlo.data.images import Preparation, Shape
from oodlo.errors import OodloError
from oodlo.files import atomic_write

_YELLOW = np.array([255, 220, 0])
_RED = np.array([230, 0, 0])
_OPACITY = 0.7
_LARGEST_SIDE = 1024


def overlay(pixels: np.ndarray, anomalies: np.ndarray, map_range: tuple[float, float]) -> np.ndarray:
    """uint8 (H, W, 3). A place below the range stays as it is, and one at its top is red."""
    fitted = np.asarray(Image.fromarray(anomalies).resize(pixels.shape[1::-1], Image.Resampling.BILINEAR))
    heat = ((fitted - map_range[0]) / (map_range[1] - map_range[0])).clip(0, 1)[..., None]
    colours = _YELLOW + heat * (_RED - _YELLOW)
    share = _OPACITY * np.minimum(2 * heat, 1)
    return ((1 - share) * pixels[..., :3] + share * colours).round().astype(np.uint8)


def overlay_on_file(
    path: str, anomalies: np.ndarray, preparation: Preparation, map_range: tuple[float, float]
) -> np.ndarray:
    """The part of the picture that the network saw. If that was all of it, it gets its own proportions back."""
    if preparation.squash:
        upright = read_stats(path, 1)
        scale = min(1, _LARGEST_SIDE / max(upright.height, upright.width))
        height, width = (max(1, round(scale * side)) for side in (upright.height, upright.width))
        preparation = replace(preparation, shape=Shape(height, width, preparation.shape.channels))
    return overlay(PictureFiles(np.array([path], object), preparation)[0], anomalies, map_range)


class MapFolder:
    """`oodlo predict maps=DIR`. It mirrors the folders under `images`, and adds `.map.png` to each picture's name."""

    def __init__(self, folder: Path, images: Path) -> None:
        if folder.resolve().is_relative_to(images.resolve()):
            raise OodloError(
                f"maps={folder} lies among the images, where its maps would be judged too. Choose another."
            )
        self._folder = folder
        self._home = (images if images.is_dir() else images.parent).absolute()

    def write(self, path: str, picture: np.ndarray) -> None:
        source = Path(path).absolute()
        if ".." in source.parts or not source.is_relative_to(self._home):  # A list may name files anywhere.
            relative = source.resolve().relative_to(source.anchor)
        else:
            relative = source.relative_to(self._home)
        with atomic_write(self._folder / f"{relative}.map.png") as file:
            Image.fromarray(picture).save(file, "PNG", compress_level=1)
