"""What a folder's images become, where they are not plain 8-bit photos."""

import io
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from PIL import Image
from support import class_images, ensemble_for, pixels, succeed, write_files, write_images

import oodlo

IMAGES = class_images(30, ("ant", "bee", "cat"))
QUICK = [
    "data=folder",
    "data.root=photos",
    "split=single",
    "model.width=4",
    "trainer.max_epochs=1",
    "data.validation_fraction=0.3",
]


def write(encode, ending):
    test = class_images(2, ("ant", "bee", "cat"), seed=1)
    for split, images in (("train", IMAGES), ("test", test)):
        write_files(Path("photos", split), {name.replace("png", ending): encode(each) for name, each in images.items()})
    return ensemble_for(*QUICK).dataset


DEEP = {
    "10-bit grey PNG": (lambda image: imagecodecs.png_encode(image[..., 0].astype(np.uint16) * 4), "png"),
    "12-bit colour PNG": (lambda image: imagecodecs.png_encode(image.astype(np.uint16) * 16), "png"),
    "12-bit colour TIFF": (lambda image: imagecodecs.tiff_encode(image.astype(np.uint16) * 16), "tif"),
    "16-bit with an offset": (
        lambda image: imagecodecs.tiff_encode(image[..., 0].astype(np.uint16) * 3 + 30000),
        "tif",
    ),
    "signed floats": (lambda image: imagecodecs.tiff_encode(image[..., 0].astype(np.float32) * 7 - 1000), "tif"),
}


@pytest.mark.parametrize("kind", DEEP)
def test_deep_images_keep_their_contrast_on_one_scale(kind):
    found, expected = write(*DEEP[kind]).train.images[..., 0].ravel(), np.stack(list(IMAGES.values()))[..., 0].ravel()
    slope, offset = np.polyfit(expected, found, 1)
    assert 0.85 < slope < 1.1
    assert abs(found - (slope * expected + offset)).max() < 1


def test_the_bundle_keeps_that_scale_for_a_single_dark_image():
    encode, ending = DEEP["16-bit with an offset"]
    dataset = write(encode, ending)
    succeed("train", *QUICK)
    succeed("export", *QUICK, "out=bundle")
    dark = IMAGES["ant/000.png"] // 4
    Path("dark.tif").write_bytes(encode(dark))
    low, high = dataset.preparation.levels
    expected = np.rint((dark[..., 0] * 3.0 + 30000 - low) * 255 / (high - low)).astype(np.uint8)
    first, second = oodlo.load("bundle").predict(["dark.tif", expected]).scores
    assert first == second


@pytest.mark.parametrize("ending", ["heic", "avif"])
def test_a_phones_formats_are_read(ending):
    def encode(image):
        pil_image, buffer = Image.fromarray(image.repeat(4, 0).repeat(4, 1)), io.BytesIO()
        if ending == "heic":
            pillow_heif.from_pillow(pil_image).save(buffer, quality=95, chroma=444)
        else:
            pil_image.save(buffer, "AVIF", quality=95, subsampling="4:4:4", speed=10)
        return buffer.getvalue()

    found = write(encode, ending).train.images[:, 2::4, 2::4].astype(int)
    assert abs(found - np.stack(list(IMAGES.values()))).mean() < 4


def test_a_fourth_band_that_measures_something_is_a_channel():
    def with_band(image):
        return np.dstack([image, 1 + image[..., 0] // 2])

    dataset = write(lambda image: imagecodecs.png_encode(with_band(image)), "png")
    np.testing.assert_array_equal(dataset.train.images, np.stack([with_band(each) for each in IMAGES.values()]))


def test_a_long_image_is_fitted_whole_in_training_and_in_predict(tmp_path):
    strip = np.zeros((8, 80, 3), np.uint8)
    strip[:, :10] = 255
    write_images(tmp_path / "photos/train", {"ant/zz.png": strip})
    squeezed = write(imagecodecs.png_encode, "png").train.images[30]
    assert (squeezed[:, 0].min() > 180, squeezed[:, 2:].max()) == (True, 0)
    succeed("train", *QUICK)
    succeed("export", *QUICK, "out=bundle")
    first, second = oodlo.load("bundle").predict([strip, squeezed]).scores
    assert first == second


def test_a_bundle_of_the_first_release_keeps_its_crop_and_warns_of_it(caplog):
    predictor, strip = oodlo.load(Path(__file__).parents[2] / "release/format1/paper_bundle"), pixels(8, 80, 3)
    first, second = predictor.predict([strip, strip[:, 36:44]]).scores
    assert first == second
    assert "cut away more than half of 1 images" in caplog.text
