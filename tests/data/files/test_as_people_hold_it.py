"""Tables, arrays and folders as they are published, leaks between their splits, and the limits."""

import csv
import io
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw
from support import class_images, pixels, png, scene, write_files, write_images

from oodlo import OodloError
from oodlo.data import folder
from oodlo.data.files import near_duplicates
from oodlo.data.files.decoding import unreadable_error
from oodlo.data.files.layouts import Place, read_layout
from oodlo.data.files.pixels import read_image
from oodlo.data.files.sources import open_source
from oodlo.data.files.tables import read_table
from oodlo.data.images import Preparation, Shape
from oodlo.data.root import DataRoot
from oodlo.system.files import write_bytes


def root(**options):
    return DataRoot(Path("data").absolute(), Path("cache").absolute(), **options)


def labels_in(path, split="train"):
    source = read_layout(Place(Path(path), root())).labelled[split]
    return {Path(each).name: label for each, label in zip(source.paths, source.labels, strict=True)}


@pytest.mark.parametrize(("heading", "ending"), [("", ".png"), ("Unnamed: 0", ""), ("index", ""), ("id", ".png")])
def test_an_index_never_names_numbered_images(heading, ending):
    numbers = sorted(map(str, range(12)))
    write_images(Path("set/images"), {f"{number}.png": pixels(4, 4) for number in numbers})
    rows = "".join(f"{row},{number}{ending},c{int(number) % 3}\n" for row, number in enumerate(numbers))
    Path("set/labels.csv").write_text(f"{heading},file,label\n{rows}")
    assert labels_in("set") == {f"{number}.png": f"c{number % 3}" for number in range(12)}


def test_codes_stay_as_they_were_typed():
    codes = dict(zip("abcdef", ["1E3", "10E2", "007", "7", "NA", "red\nfox"], strict=True))
    write_images(Path("set/images"), {f"{name}.png": pixels(4, 4) for name in codes})
    Path("set/labels.csv").write_text("file,label\n" + "".join(f'{name},"{code}"\n' for name, code in codes.items()))
    assert list(labels_in("set").values()) == ["1E3", "10E2", "007", "7", "NA", "red fox"]


@settings(max_examples=25)
@given(
    st.lists(st.text(',;"# \nab1', min_size=1).map(str.strip).filter(bool), min_size=3, max_size=3),
    st.sampled_from(",;\t"),
)
def test_any_cell_that_csv_writes_is_read_back(tmp_path_factory, notes, separator):
    home = tmp_path_factory.mktemp("table")
    write_files(home, {f"{row}.png": b"" for row in range(3)})
    with (home / "a.csv").open("w", newline="") as file:
        rows = [[f"{row}.png", "x", note] for row, note in enumerate(notes)]
        csv.writer(file, delimiter=separator).writerows([["file", "label", "note"], *rows])
    assert read_table(home / "a.csv", [home]).columns["note"] == notes


def test_a_link_to_the_parent_brings_no_other_class():
    write_images(Path("set"), class_images(2, ("ant", "bee")))
    Path("set/ant/up").symlink_to("..")
    assert read_layout(Place(Path("set"), root())).train.labels == ["ant", "ant", "bee", "bee"]


def test_tiny_imagenet_as_it_unpacks():
    names = [f"train/{name}/images/{name}_{at}.png" for name in ("n01", "n02") for at in range(2)]
    names += ["val/images/val_0.png", "val/images/val_1.png", "test/images/test_0.png"]
    write_images(Path("tiny"), dict.fromkeys(names, pixels(4, 4)))
    rows = "val_0.png\tn02\t0\t1\t60\t63\nval_1.png\tn01\t1\t0\t63\t50\n"
    write_files(
        Path("tiny"), {"val/val_annotations.txt": rows, "wnids.txt": "n01\nn02\n", "train/n01/n01_boxes.txt": ""}
    )
    assert labels_in("tiny", "validation") == {"val_0.png": "n02", "val_1.png": "n01"}
    assert read_layout(Place(Path("tiny"), root())).labelled.keys() == {"train", "validation"}


def test_a_bare_array_has_the_labels_beside_it():
    np.save("fog.npy", pixels(4, 8, 8, 3)), np.save("labels.npy", [3, 1, 3, 0])
    source = open_source(Path("fog.npy"), root(), labelled=True)
    assert source.labels == ["3", "1", "3", "0"]
    np.testing.assert_array_equal(list(source.images()), pixels(4, 8, 8, 3))


def test_good_parts_are_never_defects():
    names = ("good/0", "good/1", "good/2", "test/good/0", "test/crack/0")
    write_images(Path("parts/train"), {f"{name}.png": pixels(4, 4) for name in names})
    with pytest.raises(OodloError, match="good parts"):
        read_layout(Place(Path("parts"), root(defects=True)))


def part_at(angle):
    image = Image.new("L", (96, 96), 200)
    ImageDraw.Draw(image).rectangle((15, 43, 75, 52), fill=80)
    return np.asarray(image.rotate(angle, Image.Resampling.BICUBIC, fillcolor=200))[..., None]


def test_parts_at_any_angle_are_no_copies_but_the_frames_of_one_are():
    angles, one_class = np.random.default_rng(0).uniform(0, 360, 60), np.zeros(60, int)
    for order, is_video in ((angles, False), (np.linspace(0, 45, 60), True)):
        patterns, _ = near_duplicates.signatures_of(map(part_at, order))
        assert bool(near_duplicates.chained_classes(patterns, one_class)) == is_video
        assert near_duplicates.duplicate_radii(patterns, one_class).any() == is_video


def test_leaks_leave_the_test_and_ood_images_unless_it_is_a_benchmark():
    named = {f"train/{at % 2}/p{at}_{at}.png": scene(at) for at in range(20)}
    named |= {f"test/{at % 2}/p{at}_{at}.png": scene(at) for at in range(20, 26)}
    named |= {"test/0/p30_mirrored.png": np.fliplr(scene(0)), "test/1/p1_again.png": scene(31)}
    named |= {"ood/far/new.png": scene(40), "ood/far/old.png": scene(3)}
    write_images(Path("set"), named)
    for as_published, counts in ((False, (6, 1)), (True, (8, 2))):
        dataset = folder(root(), "set", group_by=r"p\d+", as_published=as_published)
        assert (len(dataset.test), len(dataset.ood["far"])) == counts


def test_past_a_limit_comes_a_refusal():
    Path("deep", *"d" * 60).mkdir(parents=True)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "|u1", "fortran_order": True, "shape": (10**9, 99, 99)})
    with zipfile.ZipFile("false.npz", "w") as archive:
        archive.writestr("images.npy", header.getvalue())
    np.savez_compressed("large.npz", images=np.zeros((99, 99, 99), np.uint8))
    for name, cause in (("deep", "50 nested"), ("false.npz", "shorter than"), ("large.npz", "limit of 0.00 GB")):
        with pytest.raises(OodloError, match=cause):
            open_source(Path(name), root(max_unpacked_gb=0.0005), labelled=False)
    with pytest.raises(OodloError, match="so small a file"):
        read_image(io.BytesIO(png(np.zeros((9000, 9000), bool))), Preparation(Shape(8, 8, 3)))
    assert str(unreadable_error([("a.png", "bad")] * 70_000, "")).count("\n") < 110


def test_the_longest_legal_name_can_be_written():
    write_bytes(Path("é" * 127), b"x")
    assert Path("é" * 127).read_bytes() == b"x"


@pytest.mark.parametrize("path", ["photos", "photos/labels.txt"])
def test_excels_unicode_text_is_a_table(path):
    write_images(Path("photos"), {f"{at}.png": pixels(8, 8, seed=at) for at in range(4)})
    labels = ["Äpfel", "007", "Äpfel", "big cat"]
    rows = ["file\tlabel", *(f"{at}.png\t{label}" for at, label in enumerate(labels))]
    Path("photos/labels.txt").write_bytes("\r\n".join(rows).encode("utf-16"))
    assert list(read_layout(Place(Path(path).absolute(), root())).train.labels) == labels
