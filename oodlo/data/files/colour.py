"""Colour profiles. The same numbers mean other colours in Display P3, which phones save, than in sRGB."""

import io
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms

_SAME_COLOUR = 3  # Versions of the sRGB profile differ by up to so many levels.


def conversion_to_srgb(picture: Image.Image) -> ImageCms.ImageCmsTransform | None:
    """None for a picture in sRGB or in grey, and for one whose profile is missing or unreadable."""
    profile = picture.info.get("icc_profile")
    if not isinstance(profile, bytes):
        return None
    return _conversion(profile, "CMYK" if picture.mode == "CMYK" else "RGB")


def converted(picture: Image.Image, conversion: ImageCms.ImageCmsTransform) -> Image.Image:
    return conversion.apply(picture.convert(conversion.input_mode))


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
