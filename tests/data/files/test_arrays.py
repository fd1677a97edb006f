import numpy as np
import pytest
from support import pixels

from oodlo import OodloError
from oodlo.data import mapped
from oodlo.data.files import arrays
from oodlo.data.files.sources import load_unlabelled, open_source
from oodlo.data.images import Preparation
from oodlo.data.root import DataRoot

IMAGES = pixels(9, 6, 5, 3)
FIRST = IMAGES.transpose(0, 3, 1, 2)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_BYTES", 200)

    def read(images, layout="auto", save=np.savez):
        save(tmp_path / "set.npz", images=images)
        root = DataRoot(tmp_path, tmp_path, array_layout=layout)
        source = open_source(tmp_path / "set.npz", root, labelled=False)
        return load_unlabelled(source, Preparation(source.array.shape), root).images

    return read


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    "images",
    [
        IMAGES,
        FIRST,
        IMAGES / 255,
        (FIRST / 255).astype(np.float32),
        (IMAGES / 255).astype(np.float16),
        IMAGES.astype(np.int64),
        (IMAGES.astype(np.uint16) * 257).astype(">u2"),
        np.asfortranarray(IMAGES),
    ],
    ids=["clean", "first", "float64", "first float32", "float16", "int64", "16-bit", "fortran"],
)
def test_every_form_gives_the_clean_pixels(read, images, save):
    np.testing.assert_array_equal(read(images, save=save), IMAGES)


def test_grey_arrays_need_no_channel_axis(read):
    np.testing.assert_array_equal(read(IMAGES[..., 0]), IMAGES[..., :1])
    np.testing.assert_array_equal(read(IMAGES[..., 0] > 99), 255 * (IMAGES[..., :1] > 99))


@pytest.mark.parametrize(
    ("images", "reason"),
    [
        (pixels(4, 3, 8, 3), "second axis or its last"),
        (pixels(4, 8, 8, 8), "second axis or its last"),
        (IMAGES.astype(float), "may run to 255"),
        (IMAGES / 127.5 - 1, "normalised"),
        (np.full((2, 8, 8), np.nan), "ambiguous"),
        (IMAGES // 128, "white may be 255, or 1"),
        (IMAGES.astype(np.uint16), "white may be 65535, or 255"),
        (IMAGES.astype(int) * 4, "white level is unknown"),
        (IMAGES.reshape(9, -1), r"\(N, H, W\)"),
        (IMAGES.astype(object), "object"),
    ],
)
def test_an_ambiguous_array_is_refused_with_the_reason(read, images, reason):
    with pytest.raises(OodloError, match=reason):
        read(images)


def test_a_setting_resolves_an_ambiguous_layout(read):
    images = pixels(4, 3, 8, 3)
    np.testing.assert_array_equal(read(images, "channels_last"), images)
    np.testing.assert_array_equal(read(images, "channels_first"), images.transpose(0, 2, 3, 1))


@pytest.mark.usefixtures("mapping_everything")
def test_a_large_array_is_memory_mapped_and_a_changed_one_is_read_again(read, monkeypatch):
    monkeypatch.setattr(mapped, "MEMORY_LIMIT_BYTES", 100)
    for images in (IMAGES, 255 - IMAGES):
        result = read(images)
        assert isinstance(result, np.memmap)
        np.testing.assert_array_equal(result, images)


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({"labels": [2, 0, 10]}, ["2", "0", "10"]),
        ({"labels": [[2.0], [0.0], [10.0]]}, ["2", "0", "10"]),
        ({"labels": np.eye(3)[[2, 0, 1]]}, ["2", "0", "1"]),
        ({"labels": ["cat", "é", "cat"]}, ["cat", "é", "cat"]),
        ({"labels": [1, 0, 1], "classes": [b"ant", b"bee"]}, ["bee", "ant", "bee"]),
        ({"labels": [0.5, 0, 1]}, "whole number"),
        ({"labels": [0, 1]}, "each of the 3 images"),
        ({"labels": [0, 1, -1]}, "marks OOD images"),
        ({"labels": [0, 1, 2], "classes": ["a", "b"]}, "outside its 2"),
        ({"labels": np.array([0, 1, None])}, "plain arrays"),
        ({}, "no labels"),
    ],
)
def test_labels(tmp_path, more, expected):
    np.savez(tmp_path / "set.npz", images=IMAGES[:3], **more)
    if isinstance(expected, list):
        assert open_source(tmp_path / "set.npz", DataRoot(tmp_path, tmp_path), labelled=True).labels == expected
    else:
        with pytest.raises(OodloError, match=expected):
            open_source(tmp_path / "set.npz", DataRoot(tmp_path, tmp_path), labelled=True)
