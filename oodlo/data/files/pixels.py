"""The one place where an image becomes pixels of a given shape."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, wraps
from typing import IO, NamedTuple, ParamSpec, TypeVar

import numpy as np
from PIL import Image, ImageOps

from oodlo.data.files.colour import (
    conversion_to_srgb,
    converted,
    deep_values,
    extent,
    four_bands,
    has_deep_colour,
    partial_alpha_share,
    scaled_to_bytes,
    upright_bytes,
)
from oodlo.data.images import Preparation, Shape, image_digest
from oodlo.errors import OodloError

P = ParamSpec("P")
T = TypeVar("T")

MAX_PIXELS = 500_000_000
_ORDINARY_PIXELS = 64_000_000  # A larger image must have a byte for every `_MOST_PIXELS_A_BYTE`, as any photo has.
_MOST_PIXELS_A_BYTE = 200
_LIMIT_LOCK = threading.RLock()
_READABLE = "avif bmp gif heic heif jfif jpe jpeg jpg pgm png ppm tif tiff webp"
# These are images too, so they are reported as unreadable and not passed over as stray files.
_UNREADABLE = "arw cr2 cr3 dcm dng jp2 jxl nef"
SUFFIXES = frozenset(f".{name}" for name in f"{_READABLE} {_UNREADABLE}".split())
# Pillow goes by content, and some of its other formats start outside programs.
_FORMATS = ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "GIF", "PPM", "AVIF", "HEIF")

# Pillow reports a broken file with whatever its decoder ran into.
READ_ERRORS = (
    OSError, ValueError, SyntaxError, EOFError, TypeError, RuntimeError, MemoryError, Image.DecompressionBombError,
)  # fmt: skip


class Prepared(NamedTuple):
    pixels: np.ndarray
    kept: float  # The share of the image that the pixels show.
    has_profile: bool  # Whether the image has a colour profile other than sRGB.
    size: tuple[int, int]  # The width and height of the upright original.


@dataclass(frozen=True)
class ImageStats:
    """`low` and `high` bound the values of a deep image."""

    thumbnail: np.ndarray
    digest: bytes
    height: int
    width: int
    low: float = np.nan
    high: float = np.nan
    partial_alpha_share: float = np.nan


def is_image_name(name: str) -> bool:
    return name[name.rfind(".") :].lower() in SUFFIXES


def reason_of(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "it is too large for the memory that is free; save it smaller, or allow more memory"
    return getattr(error, "strerror", None) or str(error)


def allowing_large_images(read: Callable[P, T]) -> Callable[P, T]:
    """Some cameras exceed Pillow's size limit. It holds for the whole process, so it is raised only for those files."""

    @wraps(read)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with suppress(Image.DecompressionBombError, Image.DecompressionBombWarning):
            return read(*arguments, **options)
        with _LIMIT_LOCK:
            before = Image.MAX_IMAGE_PIXELS
            Image.MAX_IMAGE_PIXELS = None  # `_check_size` has our own.
            try:
                return read(*arguments, **options)
            finally:
                Image.MAX_IMAGE_PIXELS = before

    return wrapped


@allowing_large_images
def read_image(file: IO[bytes], preparation: Preparation) -> Prepared:
    with opened(file) as image:
        _check_compression(image, file)
        width, height = image.size
        if side := preparation.draft_side:
            image.draft(None, (side, side))
        drafted = image.size
        result = prepared(image, preparation, file)
        return result._replace(size=(width, height) if result.size == drafted else (height, width))


@allowing_large_images
def read_stats(path: str, side: int) -> ImageStats:
    with open(path, "rb") as file, opened(file) as image:  # noqa: PTH123
        _check_compression(image, file)
        return stats_of(image, side, file)


def stats_of(image: Image.Image, side: int, file: IO[bytes] | None = None) -> ImageStats:
    """With a thumbnail of that `side`."""
    stored_size = image.size
    width, height = stored_size
    if file:  # The caller's own image stays as it is.
        image.draft(None, (4 * side, 4 * side))
    small = image.size
    low = np.nan
    high = np.nan
    values = deep_values(image, file)
    if values is not None:
        low, high = extent(values)
    upright = ImageOps.exif_transpose(image) or image
    if values is not None:
        upright = scaled_to_bytes(values, (low, high))
    alpha_share = partial_alpha_share(four_bands(upright, file))
    has_band = alpha_share > 0.5
    colours = (upright if has_band else _opaque(upright)).convert("RGB")
    if colours.size != small:  # EXIF has turned it on its side.
        height, width = stored_size
    thumbnail = np.asarray(colours.resize((side, side), Image.Resampling.BOX))
    digest = image_digest(np.asarray(upright.convert("RGBA" if has_band else "RGB")) if values is None else values)
    return ImageStats(thumbnail, digest, height, width, low, high, alpha_share)


@allowing_large_images
def image_size(path: str) -> tuple[int, int]:
    """The width and height, from the header alone."""
    with opened(path) as image:
        return image.size


@cache
def _register_heif() -> None:
    import pillow_heif

    pillow_heif.register_heif_opener()


def opened(file: str | IO[bytes]) -> Image.Image:
    _register_heif()
    try:
        image = Image.open(file, formats=_FORMATS)
    except Image.UnidentifiedImageError:
        raise OodloError(f"it is not an image in one of the formats {', '.join(_FORMATS)}") from None
    _check_size(image)
    return image


def _check_size(image: Image.Image) -> None:
    if image.width * image.height > MAX_PIXELS:
        raise OodloError(
            f"it has {image.width}×{image.height} pixels, and the limit is {MAX_PIXELS // 10**6} megapixels"
        )


def _check_compression(image: Image.Image, file: IO[bytes]) -> None:
    """Or an upload of a few kilobytes could take gigabytes."""
    position = file.tell()
    size = file.seek(0, os.SEEK_END)
    file.seek(position)
    if image.width * image.height > max(_ORDINARY_PIXELS, _MOST_PIXELS_A_BYTE * size):
        raise OodloError(
            f"it has {image.width}×{image.height} pixels in {size:,} bytes, and the limit for so small a file is "
            f"{_ORDINARY_PIXELS // 10**6} megapixels"
        )


@allowing_large_images
def for_transform(source: IO[bytes] | Image.Image, mode: str) -> Image.Image:
    """At its own size: upright, opaque and in sRGB, as a user's transform takes it."""
    image = source if isinstance(source, Image.Image) else opened(source)
    if not isinstance(source, Image.Image):
        _check_compression(image, source)
    conversion = conversion_to_srgb(image)
    opaque = _opaque(upright_bytes(image))
    return (converted(opaque, conversion) if conversion else opaque).convert(mode)


def to_pixels(image: Image.Image, preparation: Preparation) -> np.ndarray:
    """uint8 (H, W, C): upright, opaque, scaled and cut."""
    return prepared(image, preparation)[0]


@allowing_large_images
def prepared(image: Image.Image, preparation: Preparation, file: IO[bytes] | None = None) -> Prepared:
    """The image's `file` may hold more than Pillow reads."""
    shape = preparation.shape
    _check_size(image)
    if shape.channels not in ((3, 4) if preparation.fourth_band else (1, 3)):
        raise OodloError(f"images have 1 or 3 channels, but the training images have {shape.channels}")
    conversion = None if preparation.fourth_band else conversion_to_srgb(image)
    values = deep_values(image, file) if preparation.levels else None
    if preparation.levels and values is not None:
        image = scaled_to_bytes(values, preparation.levels)
    else:
        image = upright_bytes(image)
    if shape.channels == 4:
        bands = four_bands(image, file)
        if bands is None:
            raise OodloError("it lacks the fourth band that the training images have")
        layers = list(bands.split())  # One by one, or Pillow would weigh the colours by the fourth.
    else:
        opaque = image if preparation.fourth_band else _opaque(image)
        if conversion and preparation.to_srgb:
            opaque = converted(opaque, conversion)
        layers = [opaque.convert("RGB" if shape.channels == 3 else "L")]
    pixels = np.dstack([np.asarray(_resized(layer, preparation)) for layer in layers])
    return Prepared(pixels, visible_share(image.size, preparation), conversion is not None, image.size)


def prepared_from_pillow(image: Image.Image, preparation: Preparation) -> Prepared:
    """An image that the caller has opened gives what its file would. Pillow reads less than some files hold."""
    path = getattr(image, "filename", "")
    if not os.path.isfile(path):  # noqa: PTH113
        return prepared(image, preparation)
    with open(path, "rb") as file:  # noqa: PTH123
        if getattr(image, "tile", None) and not image.tell():  # It is not loaded, and so not changed either.
            return read_image(file, preparation)
        if preparation.levels not in (None, (0, 65535)) and has_deep_colour(image, file):
            raise OodloError("Pillow has loaded only 8 of its 16 bits; give its path")
    return prepared(image, preparation)


def visible_share(size: tuple[int, ...], preparation: Preparation) -> float:
    """Of an image of that width and height."""
    share = _share_in_crop(size, preparation.shape)
    return 1.0 if preparation.squash or share < preparation.least_kept else share


def _share_in_crop(size: tuple[int, ...], shape: Shape) -> float:
    ratio = size[0] * shape.height / (size[1] * shape.width)
    return min(ratio, 1 / ratio)


def visible_box(size: tuple[int, ...], preparation: Preparation) -> tuple[float, float, float, float]:
    """The left, top, right and bottom of what is kept of an image of that width and height."""
    if _is_squeezed_in(size, preparation):
        return 0, 0, size[0], size[1]
    scaled, corners = _scaled_and_cut(size, preparation)
    left, top, right, bottom = (np.minimum(corners / scaled, 1) * size).ravel().tolist()
    return left, top, right, bottom


def _is_squeezed_in(size: tuple[int, ...], preparation: Preparation) -> bool:
    return not preparation.squash and _share_in_crop(size, preparation.shape) < preparation.least_kept


def _scaled_and_cut(size: tuple[int, ...], preparation: Preparation) -> tuple[np.ndarray, np.ndarray]:
    """The scaled size, and two corners of the cut in it. In whole pixels, as timm and torchvision do it."""
    wanted = preparation.shape.width, preparation.shape.height
    covered = [int(side / preparation.crop_fraction + 1e-6) for side in wanted]
    scale = max(goal / side for goal, side in zip(covered, size, strict=True))
    scaled = np.array(covered if preparation.squash else [int(side * scale + 1e-6) for side in size])
    start = np.round((scaled - wanted) / 2)
    return scaled, np.array([start, start + wanted])


def _resized(image: Image.Image, preparation: Preparation) -> Image.Image:
    wanted = preparation.shape.width, preparation.shape.height
    method = Image.Resampling[preparation.interpolation.upper()]
    if _is_squeezed_in(image.size, preparation):
        return image.resize(wanted, method)
    if not (preparation.in_whole_pixels or preparation.squash):
        return image if image.size == wanted else ImageOps.fit(image, wanted, method)
    scaled, corners = _scaled_and_cut(image.size, preparation)
    if preparation.as_openood and scaled.prod() <= MAX_PIXELS:  # One step is faster, and may differ by a grey level.
        return image.resize(scaled.tolist(), method).crop(tuple(corners.ravel()))
    return image.resize(wanted, method, visible_box(image.size, preparation))


def _opaque(image: Image.Image) -> Image.Image:
    """Lay the image on white. The colours under transparent pixels are arbitrary."""
    if not image.has_transparency_data:
        return image
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
