import io
import struct
import zlib

import numpy as np
import pytest
from PIL import Image
from support import ORIENTATIONS, cache_entries, pixels, png, write_files
from torchvision.transforms.v2 import functional as vision

from oodlo.data.files.decoding import decode_files, decode_stream
from oodlo.data.files.walk import find_images
from oodlo.data.images import Preparation, Shape

SHAPE, RGB, GREY = Preparation(Shape(8, 8, 3)), pixels(8, 8, 3), pixels(8, 8)
GREY_AS_RGB = np.stack([GREY] * 3, axis=2)


def saved(image, kind, **options):
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, shape=SHAPE):
        (tmp_path / "image.png").write_bytes(content)
        (decoded,) = decode_stream([str(tmp_path / "image.png")], shape)
        return decoded.fault or decoded.pixels

    return read


def png_by_hand(width, height, depth, colour, rows):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    header = struct.pack(">IIBBBBB", width, height, depth, colour, 0, 0, 0)
    data = zlib.compress(b"".join(b"\0" + row for row in rows))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", data) + chunk(b"IEND", b"")


def palette():
    image = Image.fromarray(np.arange(64, dtype=np.uint8).reshape(8, 8))
    image.putpalette(RGB.tobytes())
    return image


CMYK = Image.frombytes("CMYK", (8, 8), np.dstack([255 - RGB, np.zeros_like(GREY)]).tobytes())
DEEP = GREY.astype(np.uint16) * 257
FORMS = {
    "png": (png(RGB), RGB),
    "bmp": (saved(Image.fromarray(RGB), "BMP"), RGB),
    "tiff": (saved(Image.fromarray(RGB), "TIFF"), RGB),
    "webp": (saved(Image.fromarray(RGB), "WEBP", lossless=True), RGB),
    "grey": (png(GREY), GREY_AS_RGB),
    "one bit": (png(GREY > 127), 255 * (GREY_AS_RGB > 127)),
    "grey and alpha": (png(np.dstack([GREY, np.full_like(GREY, 255)])), GREY_AS_RGB),
    "palette": (saved(palette(), "PNG"), RGB),
    "rgba": (png(np.dstack([RGB, np.full_like(GREY, 255)])), RGB),
    "cmyk": (saved(CMYK, "TIFF"), RGB),
    "16-bit grey png": (png(DEEP), GREY_AS_RGB),
    "16-bit grey tiff": (saved(Image.fromarray(DEEP), "TIFF"), GREY_AS_RGB),
    "16-bit big-endian tiff": (
        saved(Image.frombytes("I;16B", (8, 8), DEEP.astype(">u2").tobytes()), "TIFF"),
        GREY_AS_RGB,
    ),
    "16-bit rgb png": (png_by_hand(8, 8, 16, 2, [row.repeat(2).tobytes() for row in RGB]), RGB),
    "float tiff": (saved(Image.fromarray((GREY / 255).astype(np.float32)), "TIFF"), GREY_AS_RGB),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_lossless_form_gives_the_clean_pixels(read, form):
    content, expected = FORMS[form]
    np.testing.assert_array_equal(read(content), expected)


@pytest.mark.parametrize("image", [Image.fromarray(RGB), CMYK], ids=["rgb", "cmyk"])
def test_jpeg_gives_them_within_its_loss(read, image):
    np.testing.assert_allclose(read(saved(image, "JPEG", quality=100, subsampling=0)).astype(int), RGB, atol=4)


def test_transparent_pixels_are_white_whatever_lies_under_them(read):
    alpha = np.where(GREY > 127, 255, 0).astype(np.uint8)
    np.testing.assert_array_equal(read(png(np.dstack([RGB, alpha]))), np.where(alpha[..., None], RGB, 255))
    assert read(saved(palette(), "PNG", transparency=0))[0, 0].tolist() == [255] * 3


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "WEBP"])
@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_exif_rotation_is_undone(read, orientation, kind):
    upright, exif = pixels(6, 10, 3), Image.Exif()
    exif[0x0112] = orientation
    options = {"JPEG": {"quality": 100, "subsampling": 0}, "WEBP": {"lossless": True}}.get(kind, {})
    content = saved(Image.fromarray(ORIENTATIONS[orientation](upright)), kind, exif=exif, **options)
    np.testing.assert_allclose(
        read(content, Preparation(Shape(6, 10, 3))).astype(int), upright, atol=4 if kind == "JPEG" else 0
    )


def test_other_sizes_are_scaled_and_cut_to_their_centre(read):
    square = pixels(32, 32, 3)
    np.testing.assert_array_equal(read(png(square)), vision.resize(Image.fromarray(square), [8, 8]))
    np.testing.assert_array_equal(read(png(np.pad(RGB, ((0, 0), (5, 5), (0, 0))))), RGB)
    np.testing.assert_array_equal(read(png(GREY_AS_RGB), Preparation(Shape(8, 8, 1)))[..., 0], GREY)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (png(pixels(50, 50, 3))[:3000], "truncated"),
        (saved(Image.fromarray(pixels(50, 50, 3)), "JPEG")[:-300], "truncated"),
        (b"", "not an image"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 8 8\n", "not an image"),
        (png_by_hand(30_000, 30_000, 8, 2, []), "limit is 500 megapixels"),
        (png_by_hand(16_320, 12_240, 8, 2, []) + bytes(10**6), "truncated"),  # A 200-megapixel camera's size is fine.
        (saved(Image.fromarray(GREY.astype(np.float32)), "TIFF"), "white level is unknown"),
    ],
    ids=["png", "jpeg", "empty", "postscript", "huge", "camera", "float"],
)
def test_what_cannot_be_read_has_its_reason(read, content, reason):
    assert reason in read(content)


def test_the_walk_finds_images_and_nothing_else(tmp_path):
    wanted = ["a/B.JPG", "a/deep/er/c.tiff", "d.WebP", "e.heic", "linked/f.bmp"]
    clutter = [
        ".DS_Store",
        "Thumbs.db",
        "a/._B.JPG",
        "__MACOSX/a/x.png",
        "a/.ipynb_checkpoints/B.JPG",
        "notes.txt",
        "png",
    ]
    write_files(tmp_path / "root", dict.fromkeys([*wanted[:-1], *clutter, "../elsewhere/f.bmp"], b""))
    (tmp_path / "root/linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "root/a/deep/loop").symlink_to(tmp_path / "root")
    assert list(find_images(tmp_path / "root")) == [str(tmp_path / "root" / name) for name in wanted]


@pytest.mark.usefixtures("mapping_everything")
def test_files_are_decoded_once_in_order_into_a_memory_map(tmp_path, monkeypatch):
    images = pixels(700, 8, 8, 3)
    write_files(tmp_path, {f"{at:03}.png": png(image) for at, image in enumerate(images)})
    paths = list(find_images(tmp_path))
    decode_files(paths, SHAPE, tmp_path / "cache", "")
    with monkeypatch.context() as patch:
        patch.delattr(Image, "open")
        cached, _ = decode_files(paths, SHAPE, tmp_path / "cache", "")
    assert isinstance(cached.images, np.memmap)
    np.testing.assert_array_equal(cached.images, images)
    del cached
    cache_entries("images", "cache")[0].write_bytes(b"short")
    np.testing.assert_array_equal(decode_files(paths, SHAPE, tmp_path / "cache", "")[0].images, images)
