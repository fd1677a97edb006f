"""Covariate shift for any data: four corruptions of the test images, as the network gets them."""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from oodlo.data.images import ImageSet, chunks
from oodlo.data.mapped import gather
from oodlo.system.files import json_digest


def _blur(image: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    width = max(0.8, min(image.shape[:2]) / 100)
    return ndimage.gaussian_filter(image.astype(np.float32), (width, width, 0))


def _noise(image: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    return image + random.normal(0, 0.08 * 255, image.shape)


def _jpeg(image: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    layers = []
    bands = [image] if image.shape[2] == 3 else list(np.moveaxis(image, 2, 0))
    for layer in bands:
        file = io.BytesIO()
        Image.fromarray(layer).save(file, "JPEG", quality=15)
        layers.append(np.asarray(Image.open(file)))
    return np.dstack(layers)


def _brightness(image: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    return image + 0.25 * 255


CORRUPTIONS: dict[str, Callable[[np.ndarray, np.random.RandomState], np.ndarray]] = {
    "blur": _blur,
    "noise": _noise,
    "jpeg": _jpeg,
    "brightness": _brightness,
}


def corrupted(images: ImageSet, name: str, cache: Path) -> ImageSet:
    """The same for every run, whatever its seed."""
    random = np.random.RandomState(0)
    changed = (CORRUPTIONS[name](image, random) for chunk in chunks(images.images) for image in np.asarray(chunk))
    parts = (np.rint(image).clip(0, 255).astype(np.uint8)[None] for image in changed)
    origin = json_digest([images.fingerprint, name])
    return ImageSet(gather(parts, len(images), images.shape, cache, origin), images.labels, origin, paths=images.paths)
