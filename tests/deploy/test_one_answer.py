"""One image gets one score, whatever its form, its depth, its orientation, its batch and its thread."""

import io
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import ORIENTATIONS, class_images, pixels, succeed, write_files

import oodlo

# How an image is stored so that each EXIF orientation turns it upright.
STORED = {1: lambda image: image} | ORIENTATIONS


def tiff(values, orientation=1, photometric=None):
    """Uncompressed, as Pillow cannot write 16-bit colour."""
    height, width, bands = values.shape
    content, bits = values.astype(f"<u{values.itemsize}").tobytes(), 8 * values.itemsize
    photometric = (2 if bands == 3 else 1) if photometric is None else photometric
    tags = [(256, 3, 1, width), (257, 3, 1, height), (258, 3, bands, 8 if bands == 3 else bits), (259, 3, 1, 1)]
    tags += [(262, 3, 1, photometric), (273, 4, 1, 14), (274, 3, 1, orientation), (277, 3, 1, bands)]
    tags += [(278, 3, 1, height), (279, 4, 1, len(content))]
    directory = struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags) + bytes(4)
    return b"II*\0" + struct.pack("<I3H", 14 + len(content), bits, bits, bits) + content + directory


@pytest.fixture(scope="module", params=[1, 16], ids=["8 bits", "12 bits"])
def trained_on(request, tmp_path_factory):
    """A bundle, and what its deep images' values are multiplied by."""
    home, gain = tmp_path_factory.mktemp("bundle"), request.param
    images = {name: image if gain == 1 else image.astype("uint16") * gain for name, image in class_images(30).items()}
    write_files(home / "photos", {name: imagecodecs.png_encode(image) for name, image in images.items()})
    overrides = ["data=folder", f"data.root={home}/photos", f"paths.runs={home}/runs", "split=single", "model.width=4"]
    overrides += ["trainer.max_epochs=1", "trainer.precision=32", "data.validation_fraction=0.3", "detector=cosine"]
    succeed("train", *overrides)
    succeed("export", *overrides, f"out={home}/bundle")
    return oodlo.load(home / "bundle"), 257 if gain == 1 else 4095 / 255


@given(st.integers(0, 999), st.integers(6, 14), st.integers(6, 14), st.sampled_from(list(STORED)), st.booleans())
@settings(max_examples=40)
def test_every_form_of_an_image_gets_its_score(trained_on, seed, height, width, orientation, grey):
    (predictor, gain), image = trained_on, pixels(height, width, 1 if grey else 3, seed=seed)
    deep, stored = np.rint(image * float(gain)).astype("uint16"), STORED[orientation]
    files = {"8.tif": tiff(stored(image), orientation), "16.tif": tiff(stored(deep), orientation)}
    files["16.png"] = imagecodecs.png_encode(deep)
    if grey:
        files["inverted.tif"] = tiff(stored(65535 - deep), orientation, photometric=0)
    write_files(Path(), files)
    tensor = torch.from_numpy(image)
    loaded = Image.open(io.BytesIO(files["8.tif"]))
    forms = [*files, *map(Image.open, files), loaded, image, tensor, tensor.permute(2, 0, 1), np.asfortranarray(image)]
    (expected,) = predictor.predict([image]).scores
    np.testing.assert_allclose(predictor.predict(forms).scores, np.full(len(forms), expected), atol=1e-4)
    for whole in (image[None], tensor[None], tensor.permute(2, 0, 1)):
        np.testing.assert_allclose(predictor.predict(whole).scores, [expected], atol=1e-4)


def test_what_could_be_misread_is_refused_by_its_cause(trained_on):
    predictor, gain = trained_on
    for images in (pixels(3, 8, 8), pixels(4, 8, 8), pixels(2, 3, 8, 8)):
        with pytest.raises(oodlo.OodloError, match="channels"):
            predictor.predict(images)
    with pytest.raises(oodlo.OodloError, match="uint16"):
        predictor.predict([pixels(8, 8, 3).astype("uint16")])
    if gain != 257:
        Path("a.png").write_bytes(imagecodecs.png_encode(pixels(8, 8, 3).astype("uint16") * 16))
        (image := Image.open("a.png")).load()
        with pytest.raises(oodlo.OodloError, match="only 8 of its 16 bits"):
            predictor.predict(image)
    assert "RGB" in oodlo.Predictor.stream.__doc__


@pytest.mark.slow
def test_eight_threads_get_the_answers_of_one_and_leave_pillows_limit_alone(trained_on, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 40)  # So that half of the images count as huge.
    names = [f"{seed}.tif" for seed in range(64)]
    write_files(
        Path(), {name: tiff(pixels(6 + 6 * (at % 2), 6 + 6 * (at % 2), 3, seed=at)) for at, name in enumerate(names)}
    )
    predictor = trained_on[0]
    with ThreadPoolExecutor(8) as pool:
        together = np.concatenate([each.scores for each in pool.map(predictor.predict, names)])
    np.testing.assert_allclose(together, predictor.predict(names).scores, atol=1e-4)
    assert Image.MAX_IMAGE_PIXELS == 40
