"""The one place where a picture becomes pixels of a given shape."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil
from typing import IO

import numpy as np
from PIL import Image, ImageOps

from oodlo.data.images import Preparation
from oodlo.errors import OodloError

MAX_PIXELS = 500_000_000
_READABLE = "bmp gif jfif jpe jpeg jpg pgm png ppm tif tiff webp"
# These are pictures too, so they are reported as unreadable and not passed over as stray files.
_UNREADABLE = "arw avif cr2 cr3 dcm dng heic heif jp2 jxl nef"
SUFFIXES = frozenset(f".{name}" for name in f"{_READABLE} {_UNREADABLE}".split())
# Pillow goes by content, and some of its other formats start outside programs.
_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "PPM")

# Pillow reports a broken file with whatever its decoder ran into.
READ_ERRORS = (OSError, ValueError, SyntaxError, EOFError, TypeError, Image.DecompressionBombError)


@contextmanager
def large_pictures() -> Iterator[None]:
    """Put our size limit in the place of Pillow's, which some cameras exceed."""
    before, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL")  # Odd metadata; the pixels are what counts.
            yield
    finally:
        Image.MAX_IMAGE_PIXELS = before


def read_picture(file: IO[bytes], preparation: Preparation) -> np.ndarray:
    with _opened(file) as picture:
        if preparation.changes and picture.width * picture.height <= MAX_PIXELS:
            # A JPEG decodes far faster at a fraction of its size. Twice what is needed loses next to nothing.
            side = ceil(2 * max(preparation.shape[:2]) / preparation.crop_fraction)
            picture.draft(None, (side, side))
        return to_pixels(picture, preparation)


def picture_size(path: str) -> tuple[int, int]:
    """The width and height, from the header alone."""
    with large_pictures(), _opened(path) as picture:
        return picture.size


def _opened(file: str | IO[bytes]) -> Image.Image:
    try:
        return Image.open(file, formats=_FORMATS)
    except Image.UnidentifiedImageError:
        raise OodloError(f"it is not an image in one of the formats {', '.join(_FORMATS)}") from None


def to_pixels(picture: Image.Image, preparation: Preparation) -> np.ndarray:
    """uint8 (H, W, C): upright, opaque, scaled and cut."""
    shape = preparation.shape
    if picture.width * picture.height > MAX_PIXELS:
        raise OodloError(
            f"it has {picture.width}×{picture.height} pixels, and the limit is {MAX_PIXELS // 10**6} megapixels"
        )
    if shape.channels not in (1, 3):
        raise OodloError(f"pictures have 1 or 3 channels, but the training images have {shape.channels}")
    picture = _opaque(_eight_bit(ImageOps.exif_transpose(picture) or picture))
    picture = picture.convert("RGB" if shape.channels == 3 else "L")
    if preparation.changes:
        picture = _scaled_and_cut(picture, preparation)
    elif picture.size != (shape.width, shape.height):
        picture = ImageOps.fit(picture, (shape.width, shape.height), Image.Resampling.BILINEAR)
    return np.asarray(picture).reshape(shape)


def _scaled_and_cut(picture: Image.Image, preparation: Preparation) -> Image.Image:
    """In whole pixels, as timm and torchvision do it."""
    wanted = preparation.shape.width, preparation.shape.height
    covered = [int(side / preparation.crop_fraction + 1e-6) for side in wanted]
    scale = max(goal / side for goal, side in zip(covered, picture.size, strict=True))
    scaled = [int(side * scale + 1e-6) for side in picture.size]
    left, top = (round((side - goal) / 2) for side, goal in zip(scaled, wanted, strict=True))
    across, down = picture.width / scaled[0], picture.height / scaled[1]
    box = (
        left * across,
        top * down,
        min((left + wanted[0]) * across, picture.width),
        min((top + wanted[1]) * down, picture.height),
    )
    return picture.resize(wanted, Image.Resampling[preparation.interpolation.upper()], box)


def _eight_bit(picture: Image.Image) -> Image.Image:
    """Scale deep grey pictures down. Pillow's own conversion clips them at 255."""
    if not picture.mode.startswith(("I", "F")):
        return picture
    values, white = np.asarray(picture), 1 if picture.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= white):
        raise OodloError(
            f"its values run from {values.min()} to {values.max()}, outside 0 to {white}, so its white "
            "level is unknown; save it with 8 or 16 bits"
        )
    return Image.fromarray(np.rint(values.astype(np.float32) * (255 / white)).astype(np.uint8))


def _opaque(picture: Image.Image) -> Image.Image:
    """Lay the picture on white. The colours under transparent pixels are arbitrary."""
    if not picture.has_transparency_data:
        return picture
    return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
