"""Colour profiles, and what else of an image could be lost in silence."""

import io
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms
from support import class_images, pixels, write_images

from oodlo import OodloError
from oodlo.data import folder
from oodlo.data.files.decoding import decode_stream
from oodlo.data.images import Preparation, Shape
from oodlo.data.root import DataRoot
from oodlo.data.streaming import image_batches

MANAGED = Preparation(Shape(8, 8, 3), to_srgb=True)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
IMAGE = 60 + pixels(8, 8, 3) // 2


def exchanged(profile):
    """A profile whose red and blue primaries have changed places, so that the right colours are known by hand."""
    red, blue = profile.index(b"rXYZ"), profile.index(b"bXYZ")
    changed = bytearray(profile)
    struct.pack_into("4s", changed, red, b"bXYZ")
    struct.pack_into("4s", changed, blue, b"rXYZ")
    return bytes(changed)


def root(**options):
    return DataRoot(Path.cwd(), Path("cache").absolute(), **options)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_a_profile_is_obeyed_in_files_and_in_open_images(name, mode):
    Image.fromarray(IMAGE[..., ::-1]).convert(mode).save(name, icc_profile=exchanged(SRGB), lossless=True)
    for image in (name, Image.open(io.BytesIO(Path(name).read_bytes()))):
        (((decoded,), _),) = image_batches([image], MANAGED, 1, root())
        np.testing.assert_allclose(decoded.pixels, IMAGE, atol=1)


@pytest.mark.parametrize("profile", [SRGB, b"no profile", None])
def test_srgb_and_broken_profiles_change_neither_the_pixels_nor_the_identity(profile):
    Image.fromarray(IMAGE).save("a.png", icc_profile=profile)
    now, before = (next(decode_stream(["a.png"], each)) for each in (MANAGED, replace(MANAGED, to_srgb=False)))
    np.testing.assert_array_equal(now.pixels, IMAGE)
    assert (now.digest, MANAGED.origin("x"), MANAGED.draft_side) == (before.digest, "x", None)


def test_a_released_bundle_keeps_its_pixels_and_warns(caplog):
    Image.fromarray(IMAGE).save("a.png", icc_profile=exchanged(SRGB))
    (((decoded,), _),) = image_batches(["a.png"], Preparation(MANAGED.shape), 1, root())
    np.testing.assert_array_equal(decoded.pixels, IMAGE)
    assert "a.png, have a colour profile" in caplog.text


def test_converted_training_images_name_another_ensemble():
    write_images(Path("photos"), class_images(5))
    for name in Path("photos/ant").iterdir():
        Image.open(name).copy().save(name, icc_profile=exchanged(SRGB))
    assert (
        folder(root(), "photos").train.fingerprint != folder(root(quirks=["raw_colours"]), "photos").train.fingerprint
    )


def test_shrinking_is_named(caplog):
    write_images(Path("photos"), {f"a/{at}.png": pixels(56, 56, 3, seed=at) for at in range(6)})
    with caplog.at_level("INFO"):
        folder(root(), "photos", image_size=8)
    assert "Images of 56×56 are shrunk 7 times" in caplog.text


def test_an_image_beyond_the_memory_is_named_and_not_remembered(monkeypatch):
    write_images(Path("photos"), class_images(5))
    with monkeypatch.context() as patch:
        patch.setattr(Image.Image, "convert", lambda *_: bytes(1 << 62))
        with pytest.raises(OodloError, match=r"000\.png: it is too large for the memory"):
            folder(root(), "photos")
    assert len(folder(root(), "photos").test) == 4
