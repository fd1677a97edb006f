"""Good parts, defects and masks, in the layouts and the file formats that other tools write."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import ORIENTATIONS, pixels, png, write_files

from oodlo import OodloError
from oodlo.data import folder
from oodlo.data.files.masks import Mask, MaskFiles, full_masks, read_mask
from oodlo.data.images import Preparation, Shape
from oodlo.data.root import DataRoot
from oodlo.metrics.anomaly_maps import pixel_counts, pixel_metrics

SEEDS = itertools.count()
STAIN = np.zeros((24, 32), bool)
STAIN[2:10, 4:14] = STAIN[14:22, 20:30] = True
KINDS = STAIN * np.where(np.arange(24) < 12, 1, 2).astype(np.uint8)[:, None]


def images(pattern, count):
    write_files(Path(), {pattern.format(at): png(pixels(24, 32, 3, seed=next(SEEDS))) for at in range(count)})


def masks(pattern, count, marked=STAIN):
    write_files(Path(), {pattern.format(at): png(np.roll(marked, at, 1) * np.uint8(255)) for at in range(count)})


def load(root="parts", defects=True, old=False, **options):
    where = DataRoot(Path.cwd(), Path("cache").absolute(), defects=defects, quirks=["every_folder_a_class"] * old)
    return folder(where, root, image_size=[24, 32], find_scenes=False, **options)


def assert_read(dataset, classes, good, defects):
    assert (list(dataset.classes), len(dataset.train) + len(dataset.test)) == (classes, good)
    assert {name: len(each) for name, each in dataset.ood.items()} == defects
    for each in dataset.ood.values():
        for at, marked in enumerate(full_masks(each.masks)):
            np.testing.assert_array_equal(marked, np.roll(STAIN, at, 1))


@pytest.mark.parametrize("defects", [True, False])
@pytest.mark.parametrize("mask", ["mask/crack/{}.png", "ground_truth/{}_mask.png", "masks/crack/{}.png.png"])
def test_anomalibs_folder(mask, defects):
    images("parts/good/{}.png", 10), images("parts/crack/{}.png", 3), masks(f"parts/{mask}", 3)
    assert_read(load(defects=defects), ["good"], 10, {"crack": 3})


def test_masks_beside_their_images_and_good_parts_to_test_on():
    images("parts/good/{}.png", 10), images("parts/good_test/{}.png", 4), images("parts/not_ok/{}.png", 3)
    masks("parts/not_ok/{}_GT.png", 3), masks("parts/good/{}_GT.png", 10, STAIN & False)
    assert_read(dataset := load(), ["good"], 14, {"not_ok": 3})
    assert len(dataset.test) == 4


def visa(*objects):
    rows = ["object,split,label,image,mask"]
    for name in objects:
        images(f"parts/{name}/Data/Images/Normal/{{}}.png", 10)
        images(f"parts/{name}/Data/Images/Anomaly/{{}}.png", 3), masks(f"parts/{name}/Data/Masks/Anomaly/{{}}.png", 3)
        rows += [
            f"{name},{'train' if at < 7 else 'test'},normal,{name}/Data/Images/Normal/{at}.png," for at in range(10)
        ]
        rows += [
            f"{name},test,anomaly,{name}/Data/Images/Anomaly/{at}.png,{name}/Data/Masks/Anomaly/{at}.png"
            for at in range(3)
        ]
    write_files(Path("parts"), {"split_csv/1cls.csv": "\n".join(rows)})


def test_visa_by_object_as_a_whole_and_by_its_table():
    visa("candle")
    assert_read(load("parts/candle"), ["Normal"], 10, {"Anomaly": 3})
    assert_read(dataset := load("parts/split_csv/1cls.csv"), ["normal"], 10, {"anomaly": 3})
    assert len(dataset.test) == 3
    visa("candle", "cashew")
    assert_read(load(), ["candle", "cashew"], 20, {"candle_Anomaly": 3, "cashew_Anomaly": 3})


def test_mvtec_loco_has_several_masks_for_an_image():
    images("parts/train/good/{}.png", 8), images("parts/test/good/{}.png", 2)
    images("parts/validation/good/{}.png", 2), images("parts/test/logical/00{}.png", 3)
    masks("parts/ground_truth/logical/00{}/000.png", 3, KINDS == 1)
    masks("parts/ground_truth/logical/00{}/001.png", 3, KINDS == 2)
    assert_read(load(), ["parts"], 12, {"logical": 3})


def test_mvtec_ad_2():
    for name in ("train/good", "validation/good", "test_public/good", "test_public/bad", "test_private"):
        images(f"parts/{name}/{{}}_regular.png", 3)
    masks("parts/test_public/ground_truth/bad/{}_regular_mask.png", 3)
    assert_read(load(), ["parts"], 9, {"bad": 3})


def test_defects_in_the_training_folder_and_in_a_test_folder_elsewhere_are_not_learnt():
    images("parts/train/good/{}.png", 8), images("parts/train/dent/{}.png", 3), images("parts/val/good/{}.png", 2)
    images("later/good/{}.png", 2), images("later/crack/{}.png", 4)
    dataset = load(test="later")
    assert (dataset.classes, len(dataset.train), len(dataset.test)) == (["good"], 10, 2)
    assert {name: len(each) for name, each in dataset.ood.items()} == {"dent": 3, "crack": 4}


def test_classes_stay_classes_where_nothing_speaks_of_defects_or_the_user_says_so():
    for name in ("normal", "helmet", "mask"):
        images(f"parts/{name}/{{}}.png", 5)
    assert load(defects=False).classes == load(layout="classes").classes == ["helmet", "mask", "normal"]


def test_defects_without_a_good_folder_are_refused():
    images("parts/fine/{}.png", 5), images("parts/scratched/{}.png", 5)
    with pytest.raises(OodloError, match="scratched would be learnt as good"):
        load()


def test_the_reading_of_0_3_is_kept_with_a_warning(caplog):
    images("parts/good/{}.png", 5), images("parts/crack/{}.png", 5)
    assert load(old=True).classes == ["crack", "good"]
    assert "train a new one" in caplog.text


def test_one_mask_is_never_given_to_two_images(caplog):
    images("parts/good/{}.png", 10), images("parts/crack/{}.png", 2), images("parts/dent/{}.png", 2)
    masks("parts/masks/{}.png", 2)
    assert [each.masks for each in load().ood.values()] == [None, None]
    assert "has no mask of its own" in caplog.text


def test_our_own_maps_are_no_images():
    images("parts/good/{}.png", 10), images("parts/maps/{}.jpg.map.png", 5)
    assert load(defects=False).classes == ["good"]


def test_nested_classes_that_share_a_name_are_not_merged():
    for name in ("apple/healthy", "apple/scab", "apple/rust", "pear/healthy", "pear/blight", "pear/mould"):
        images(f"parts/{name}/{{}}.png", 3)
    with pytest.raises(OodloError, match=r"class_level=last: 6 classes"):
        load(defects=False)
    assert load(defects=False, old=True).classes == ["apple", "pear"]


@pytest.mark.parametrize("ending", [".png", ""])
def test_an_exact_path_in_a_table_beats_a_backup(ending):
    images("parts/img/{}.png", 8), images("parts/old/img/{}.png", 8)
    Path("parts/labels.csv").write_text(
        "file,label\n" + "".join(f"img/{at}{ending},{'ab'[at % 2]}\n" for at in range(8))
    )
    dataset = load("parts/labels.csv", defects=False)
    read = {image.tobytes() for each in (dataset.train, dataset.test) for image in each.images}
    assert read == {Image.open(path).tobytes() for path in Path("parts/img").iterdir()}


def with_palette(colours, **info):
    image = Image.fromarray(KINDS).convert("P")
    image.putpalette(colours)
    image.info |= info
    return image


def painted(*colour):
    return Image.fromarray(STAIN[..., None] * np.array(colour, np.uint8))


SAVED = {
    "numbers": Image.fromarray(KINDS),
    "one bit": Image.fromarray(STAIN),
    "16 bits": Image.fromarray(KINDS.astype(np.uint16)),
    "labelme": with_palette([0, 0, 0, 0, 0, 128, 128, 0, 0]),
    "colour map": with_palette([68, 1, 84, 33, 145, 140, 253, 231, 37]),
    "clear palette": with_palette([255, 255, 255, 9, 0, 0, 0, 200, 0], transparency=0),
    "white paint": painted(255, 255, 255, 255),
    "black paint": painted(0, 0, 0, 255),
    "faint paint": painted(255, 0, 0, 90),
    "opaque": painted(0, 0, 1).convert("RGBA"),
    "dark on white": Image.fromarray(~STAIN),
}


@pytest.mark.parametrize("name", [*SAVED, "jpeg"])
def test_every_way_to_save_a_mask_gives_the_same(name):
    images("{}.png", 1)
    SAVED.get(name, painted(255, 255, 255)).save("mask", "JPEG" if name == "jpeg" else "PNG")
    marked, doubt = read_mask(Mask("0.png", ("mask",)))
    np.testing.assert_array_equal(marked, STAIN)
    assert bool(doubt) == (name == "dark on white")


@pytest.mark.parametrize("kind", ["JPEG", "TIFF", "PNG"])
@pytest.mark.parametrize("orientation", [5, 6, 7, 8])
def test_a_mask_of_the_stored_pixels_turns_with_its_photo(orientation, kind):
    tags = Image.Exif()
    tags[0x0112] = orientation
    stored = np.ascontiguousarray(ORIENTATIONS[orientation](STAIN))
    Image.fromarray(stored).convert("RGB").save("photo", kind, exif=tags)
    for drawn in (stored, STAIN):
        Image.fromarray(drawn).save("mask.png")
        np.testing.assert_array_equal(read_mask(Mask("photo", ("mask.png",)))[0], STAIN)


@pytest.mark.parametrize(("content", "cause"), [(png(STAIN[:, :16]), "proportions"), (png(KINDS)[:60], "truncated")])
def test_a_mask_that_cannot_be_its_images_is_refused_before_training(content, cause):
    images("parts/good/{}.png", 10), images("parts/crack/{}.png", 1)
    write_files(Path("parts"), {"mask/0.png": content})
    with pytest.raises(OodloError, match=f"mask/0.png.*{cause}"):
        load()


def test_a_mask_is_cut_as_its_image_is():
    images("{}.png", 1), masks("mask{}.png", 1)
    files = MaskFiles(np.array([Mask("0.png", ("mask0.png",))]), Preparation(Shape(12, 12, 3)))
    np.testing.assert_array_equal(files.at_own_size(0), STAIN[:, 4:28])
    assert files[[0]].shape == (1, 12, 12, 1)


def test_a_hairline_crack_is_one_region_at_its_own_size():
    marked = np.eye(256, dtype=bool)
    marked[200:, :56] = True
    content = png(marked * np.uint8(255))
    write_files(Path("parts"), {"mask/0.png": content, "crack/0.png": png(pixels(256, 256))})
    images("parts/good/{}.png", 10)
    where = DataRoot(Path.cwd(), Path("cache").absolute(), defects=True)
    dataset = folder(where, "parts", image_size=16)
    (found,) = full_masks(dataset.ood["crack"].masks)
    # The block is found at once and the crack last, so one of two regions is overlapped.
    maps = torch.tensor(marked * (1 - 2 * np.eye(256)))[None]
    assert pixel_metrics(pixel_counts(maps, [found], (-1, 1)))["pro"] == pytest.approx(50)
    assert next(full_masks(dataset.test.masks)).shape == (24, 24)
