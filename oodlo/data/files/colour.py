"""Colours that are not 8-bit sRGB: more bits, a fourth band, or a profile such as the Display P3 of phones."""

import io
from functools import lru_cache
from typing import IO

import numpy as np
from PIL import ExifTags, Image, ImageCms, ImageOps

from oodlo.errors import OodloError

_BITS = ExifTags.Base.BitsPerSample
_BANDS = ExifTags.Base.SamplesPerPixel
_PLANES = ExifTags.Base.PlanarConfiguration
_PHOTOMETRIC = ExifTags.Base.PhotometricInterpretation
_MIRRORED_AXES = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}  # By EXIF orientation, once transposed.

_SAME_COLOUR = 3  # Versions of the sRGB profile differ by up to so many levels.


def deep_values(image: Image.Image, file: IO[bytes] | None) -> np.ndarray | None:
    """The upright (H, W, bands) values of an image with more than eight bits, or else None."""
    if image.mode.startswith(("I", "F")):
        return np.atleast_3d(_grey_values(image))
    return _all_values(file) if file and has_deep_colour(image, file) else None


def has_deep_colour(image: Image.Image, file: IO[bytes]) -> bool:
    """Pillow keeps only the upper byte of colour, which leaves a 12-bit image 16 levels."""
    if image.mode.startswith(("I", "F")) or image.format not in ("PNG", "TIFF"):
        return False
    file.seek(24)
    return bool(file.read(1) == b"\x10" if image.format == "PNG" else np.max(image.getexif().get(_BITS, 8)) > 8)


def _grey_values(image: Image.Image) -> np.ndarray:
    """Pillow heeds that zero is white only in TIFFs of up to eight bits."""
    white_is_zero = image.format == "TIFF" and image.mode != "F" and image.getexif().get(_PHOTOMETRIC) == 0
    white = 2 ** int(np.max(image.getexif().get(_BITS, 16))) - 1
    values = np.asarray(ImageOps.exif_transpose(image))
    return white - values if white_is_zero else values


def _all_values(file: IO[bytes]) -> np.ndarray:
    import imagecodecs

    file.seek(0)
    content = file.read()
    tags = Image.open(io.BytesIO(content)).getexif()  # Pillow drops the orientation of a TIFF that it has loaded.
    values = imagecodecs.png_decode(content) if content.startswith(b"\x89PNG") else imagecodecs.tiff_decode(content)
    values = np.atleast_3d(np.moveaxis(values, 0, -1) if tags.get(_PLANES) == 2 else values)
    orientation = tags.get(ExifTags.Base.Orientation, 1)
    if orientation in (5, 6, 7, 8):
        values = values.swapaxes(0, 1)
    return np.flip(values, _MIRRORED_AXES.get(orientation, ()))


def extent(values: np.ndarray) -> tuple[float, float]:
    """The darkest and the brightest value, less a few stray pixels."""
    if not np.isfinite(values).all():
        raise OodloError("some of its values are NaN or infinite")
    low, high = np.quantile(
        values[..., :3] if values.shape[2] > 2 else values[..., 0], [1e-4, 1 - 1e-4], method="nearest"
    )
    return float(low), float(high)


def scaled_to_bytes(values: np.ndarray, levels: tuple[float, float]) -> Image.Image:
    """`levels` become black and white. An alpha band that is opaque throughout is dropped."""
    if not np.isfinite(values).all():
        raise OodloError("some of its values are NaN or infinite")
    if values.shape[2] == 2 or (values.shape[2] == 4 and values[..., 3].min() == 65535):
        values = values[..., :-1]
    low, high = levels
    scaled = (
        np.rint((values[..., :4].astype(np.float64) - low) * (255 / (high - low or 1))).clip(0, 255).astype(np.uint8)
    )
    return Image.fromarray(scaled[..., 0] if scaled.shape[2] == 1 else scaled)


def upright_bytes(image: Image.Image) -> Image.Image:
    """For a set that has no levels of its own. Pillow would clip a deep grey image at 255."""
    if not image.mode.startswith(("I", "F")):
        return ImageOps.exif_transpose(image) or image
    values = _grey_values(image)
    white = 1 if image.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= white):
        raise OodloError(
            f"its values run from {values.min()} to {values.max()}, outside 0 to {white}, so its white "
            "level is unknown; save it with 8 or 16 bits"
        )
    return Image.fromarray(np.rint(values.astype(np.float32) * (255 / white)).astype(np.uint8))


def four_bands(image: Image.Image, file: IO[bytes] | None) -> Image.Image | None:
    """The image as RGBA if it has a fourth band. Pillow drops that of a TIFF if it is not marked as alpha."""
    if image.mode == "RGBA":
        return image
    if file is None or image.mode != "RGB" or image.getexif().get(_BANDS, 3) < 4:
        return None
    return Image.fromarray(_all_values(file)[..., :4])


def partial_alpha_share(bands: Image.Image | None) -> float:
    """The share of a fourth band that is neither clear nor opaque. Transparency has few such pixels."""
    if bands is None:
        return np.nan
    counts = bands.getchannel(3).histogram()
    return sum(counts[1:255]) / sum(counts)


def conversion_to_srgb(image: Image.Image) -> ImageCms.ImageCmsTransform | None:
    """None for an image in sRGB or in grey, and for one whose profile is missing or unreadable."""
    profile = image.info.get("icc_profile")
    if not isinstance(profile, bytes):
        return None
    return _conversion(profile, "CMYK" if image.mode == "CMYK" else "RGB")


def converted(image: Image.Image, conversion: ImageCms.ImageCmsTransform) -> Image.Image:
    return conversion.apply(image.convert(conversion.input_mode))


@lru_cache(maxsize=32)
def _conversion(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    try:
        conversion = ImageCms.buildTransform(io.BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB")
    except ImageCms.PyCMSError:
        return None
    if mode == "CMYK":
        return conversion
    steps = np.linspace(32, 224, 4)
    colours = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(1, -1, 3)
    after = np.asarray(converted(Image.fromarray(colours.astype(np.uint8)), conversion))
    return conversion if np.abs(after - colours).max() > _SAME_COLOUR else None
