"""The ways in which people keep images, each with the values that it must give."""

import io
import shutil
import tempfile
import unicodedata
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import class_images, pixels, png, scene, succeed, tar, write_files, write_images

from oodlo import OodloError
from oodlo.data import folder
from oodlo.data.root import DataRoot
from oodlo.deploy.predictions import row_format

IMAGES = class_images(6, ("ant", "bee", "cat"))
OTHERS = class_images(2, ("ant", "bee", "cat"), seed=1)


def load(root="photos", files=None, **options):
    return folder(DataRoot(Path.cwd(), Path("cache").absolute(), **files or {}), str(root), **options)


def content(dataset):
    """For each split, its (class, pixels) in any order."""
    held_out = np.isin(
        np.arange(len(dataset.train)), [] if dataset.validation_rows is None else dataset.validation_rows
    )
    parts = {"train": (dataset.train, ~held_out), "val": (dataset.train, held_out), "test": (dataset.test, slice(None))}
    return {
        name: sorted(
            (dataset.classes[label], image.tobytes())
            for image, label in zip(each.images[rows], each.labels[rows], strict=True)
        )
        for name, (each, rows) in parts.items()
    }


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def in_folders(rows, names=None, above=""):
    return {f"{above}{(names or {}).get(split, split)}/{label}/{file}": data for split, label, file, data in rows}


def flat(rows, below=""):
    return {f"{below.format(split=split)}{file}": data for split, _, file, data in rows}


def for_each_split(rows, name, heading, line):
    return {
        name.format(split=own): heading
        + "".join(line(label, file, own) for split, label, file, _ in rows if split == own)
        for own in ("train", "val", "test")
    }


def roboflow(rows):
    names = sorted({label for _, label, _, _ in rows})

    def line(label, file, _):
        return f"{file}, {', '.join(str(int(label == each)) for each in names)}\n"

    return flat(rows, "{split}/") | for_each_split(
        rows, "{split}/_classes.csv", f"filename, {', '.join(names)}\n", line
    )


def one_table(rows, separator, encoding, ending):
    lines = [
        ("id", "split", "label"),
        *((file.replace(".png", ending), split, label) for split, label, file, _ in rows),
    ]
    return flat(rows, "images/") | {"labels.csv": "\r\n".join(map(separator.join, lines)).encode(encoding)}


LAYOUTS = {
    "folders": in_folders,
    "other names": lambda rows: in_folders(rows, {"train": "Training", "val": "VALID", "test": "Test_Set"}),
    "wrapped": lambda rows: in_folders(rows, above="download/v2/"),
    "splits inside classes": lambda rows: {f"{label}/{split}/{file}": data for split, label, file, data in rows},
    "lists": lambda rows: (
        flat(rows, "all/") | for_each_split(rows, "{split}.txt", "", lambda label, file, _: f"all/{file} {label}\n")
    ),
    "kaggle": lambda rows: (
        flat(rows, "{split}/")
        | for_each_split(rows, "{split}.csv", "id,label\n", lambda label, file, _: f"{file[:-4]},{label}\n")
    ),
    "roboflow": roboflow,
    "excel": lambda rows: one_table(rows, ";", "utf-8-sig", ".png"),
    "unicode text": lambda rows: one_table(rows, "\t", "utf-16", ""),
}


@settings(max_examples=8)
@given(
    st.lists(st.sampled_from(["ant", "red fox", "Bée", "猫", "10", "9", "a-b"]), min_size=2, max_size=4, unique=True),
    st.lists(st.integers(1, 3), min_size=12, max_size=12),
    st.integers(0, 99),
)
@pytest.mark.slow
def test_one_set_of_images_gives_the_same_arrays_in_every_layout(names, counts, seed):
    cells = [(split, name) for split in ("train", "val", "test") for name in names]
    cells = [cell for cell, count in zip(cells, counts, strict=False) for _ in range(count + (cell[0] == "train"))]
    images = pixels(len(cells), 8, 8, 3, seed=seed)
    rows = [(*cell, f"p{at:02}.png", png(images[at])) for at, cell in enumerate(cells)]
    expected = {
        own: sorted((name, image.tobytes()) for (split, name), image in zip(cells, images, strict=True) if split == own)
        for own in ("train", "val", "test")
    }
    archives = {"a.zip": zipped(in_folders(rows)), "a.tar.gz": tar(in_folders(rows, above="a/"))}
    with tempfile.TemporaryDirectory() as scratch:
        write_files(Path(scratch), archives)
        for name, layout in LAYOUTS.items():
            write_files(Path(scratch, name), layout(rows))
        for name in (*LAYOUTS, *archives):
            assert content(load(Path(scratch, name))) == expected, name


def test_nested_classes_are_refused_with_their_readings_until_a_level_is_chosen(tmp_path):
    homes = {"ant": "insect/ant", "bee": "insect/bee", "cat": "mammal/cat"}
    write_images(tmp_path / "photos", {homes[name[:3]] + name[3:]: image for name, image in IMAGES.items()})
    with pytest.raises(OodloError, match=r"class_level=1: 2 classes.*\n.*class_level=last: 3 classes"):
        load()
    assert load(class_level=1).classes == ["insect", "mammal"]
    assert load(class_level="last").classes == ["ant", "bee", "cat"]


def test_mvtecs_defects_are_ood_and_its_masks_are_no_data(tmp_path):
    counts = {"train/good": 8, "test/good": 3, "test/crack": 2, "test/dent": 4, "ground_truth/crack": 2}
    for seed, (name, count) in enumerate(counts.items()):
        write_images(
            tmp_path / "photos/bottle" / name,
            {f"{at}.png": each for at, each in enumerate(pixels(count, 8, 8, 3, seed=seed))},
        )
    for root in ("photos", "photos/bottle"):
        dataset = load(root)
        assert (dataset.classes, len(dataset.train), len(dataset.test)) == (["bottle"], 8, 3)
        assert {name: len(images) for name, images in dataset.ood.items()} == {"crack": 2, "dent": 4}


def test_an_unlabelled_test_folder_is_no_class_and_no_test_set(tmp_path, caplog):
    write_images(tmp_path / "photos/train", IMAGES)
    write_images(tmp_path / "photos/test", {name.replace("/", ""): image for name, image in OTHERS.items()})
    dataset = load()
    assert (dataset.classes, len(dataset.train) + len(dataset.test)) == (["ant", "bee", "cat"], len(IMAGES))
    assert "has no labels, so it is not used" in caplog.text


def test_what_was_read_is_said_and_our_own_output_is_never_a_class(tmp_path, monkeypatch):
    write_images(tmp_path / "photos", IMAGES)
    write_files(tmp_path / "photos", {"ant/clip.mov": b"", "notes.md": b""})
    monkeypatch.chdir(tmp_path / "photos")
    command = [
        "run",
        "data=folder",
        "data.root=.",
        "model.width=2",
        "split=single",
        "trainer.max_epochs=1",
        "ood.test=[]",
    ]
    succeed(*command, "report.images=true")
    assert list(Path("runs").rglob("*sheet.png"))
    said = succeed(*command, "--dry-run").err
    for words in (
        "as a folder for each class",
        "15 training and 3 test images of 8×8×3",
        "Classes: ant 5, bee 5, cat 5\n",
    ):
        assert words in said
    assert "Passed over: ant/clip.mov, runs/, notes.md" in said


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["images/a.png", "masks/a.png"], "these are no classes"),
        (["train/a.png", "valid/b.png"], "no class folders and no CSV"),
        (["train/ant/a.png", "training/ant/b.png", "test/ant/c.png"], "could each be the train images"),
        (["ant/a.png", "bee/b.png", "test/c.png"], "could be a class, or images without labels"),
        (["Cat/a.png", "cat /b.png"], "'Cat' and 'cat '"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(tmp_path, names, message):
    write_images(tmp_path / "photos", {name: pixels(8, 8, 3, seed=at) for at, name in enumerate(names)})
    with pytest.raises(OodloError, match=message):
        load()


def test_names_are_matched_across_splits_and_a_test_class_may_be_empty(tmp_path):
    write_images(tmp_path / "photos/train", class_images(4, ("bée", "red fox", "cat")))
    write_images(tmp_path / "photos/test", class_images(2, (unicodedata.normalize("NFD", "Bée"), "Red  Fox "), seed=1))
    (tmp_path / "photos/test/cat").mkdir()
    assert [name for name, _ in content(load())["test"]] == ["bée", "bée", "red fox", "red fox"]
    shutil.copytree("photos/train/cat", "photos/train/CAT")
    assert len(load(similar_names="merge").classes) == 3
    assert len(load(similar_names="keep").classes) == 4


def test_a_table_in_a_code_page_is_read_only_once_that_is_named(tmp_path):
    files = {name.replace("/", ""): image for name, image in IMAGES.items()}
    write_images(tmp_path / "photos", files)
    write_files(tmp_path, {"photos/labels.csv": "".join(f"{name};{name[:3]}é\n" for name in files).encode("cp1252")})
    with pytest.raises(OodloError, match=r"files\.encoding=cp1252"):
        load()
    assert load(files={"encoding": "cp1252"}).classes == ["anté", "beeé", "caté"]


def write_table(heading, line):
    """The images in one folder, beside a table. `line` is given an image's name and class."""
    files = {name.replace("/", ""): image for name, image in IMAGES.items()}
    write_images(Path("photos/images"), files)
    Path("photos/labels.csv").write_text("\n".join([heading, *(line(name, name[:3]) for name in files)]))


def marks(label, one="1"):
    return ",".join(one if label == each else "0" for each in ("ant", "bee", "cat"))


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("file,ant,bee,cat\n,-,-,-", lambda name, label: f"{name},{marks(label)}"),
        ("My photos\n,ant,bee,cat", lambda name, label: f"{name},{marks(label, '1E+00')}"),
        ("file,ant,bee,cat,remark", lambda name, label: f"{name},{marks(label)},checked"),
        ("file,label", lambda name, label: f"{name},{label}\0\0"),
    ],
    ids=["units", "title-and-exponents", "remarks", "padding"],
)
def test_a_table_with_frills_gives_the_same_labels(heading, line):
    write_table(heading, line)
    read = {pair for pairs in content(load()).values() for pair in pairs}
    assert read == {(name[:3], image.tobytes()) for name, image in IMAGES.items()}


@pytest.mark.parametrize(
    ("heading", "line", "message"),
    [
        ("file,label", lambda name, _: f"{name},", "no column of labels"),
        ("id,label", lambda name, label: f"other-{name[:-4]},{label}", "No column of .* names images"),
        ("file,label,label", lambda name, label: f"{name},{label},x", "two columns named 'label'"),
        ("file,ant,bee,cat", lambda name, label: f"{name},{marks(label, '?')}", "where 0 or 1 is expected"),
        (
            "file,ant,bee,cat,by",
            lambda name, label: f"{name},{marks(label)},{name[-5]}x",
            "columns of 0 and 1.* or in by",
        ),
    ],
    ids=["no-labels", "other-names", "one-name-twice", "odd-mark", "marks-or-a-column"],
)
def test_a_faulty_table_never_leaves_one_class_named_images(heading, line, message):
    write_table(heading, line)
    with pytest.raises(OodloError, match=message):
        load()


def test_our_own_predictions_are_never_labels():
    write_images(Path("photos"), IMAGES)
    before = content(load())
    rows = [f"{name},{'ant' if at % 2 else 'bee'},0.9,0.1,0.5,false\r\n" for at, name in enumerate(IMAGES)]
    Path("photos/predictions.csv").write_text(row_format(".csv")[0] + "".join(rows))
    assert content(load()) == before


def test_a_rare_class_is_named_with_the_minimum_that_really_works(tmp_path):
    write_images(tmp_path / "photos", IMAGES | {f"eel/{at}.png": pixels(8, 8, 3, seed=at) for at in range(2)})
    with pytest.raises(OodloError, match=r"eel \(2\)\. Each needs at least 3"):
        load()
    write_images(tmp_path / "photos", {"eel/2.png": pixels(8, 8, 3, seed=2)})
    assert "4 to train" in succeed("train", "data=folder", "data.root=photos", "--dry-run").out


@pytest.mark.slow
def test_the_published_grocery_set_has_its_81_classes_and_its_own_splits(real_data):
    dataset = load(real_data / "grocery-published")
    lines = {
        name: len((real_data / f"grocery-published/{name}.txt").read_text().splitlines())
        for name in ("train", "val", "test")
    }
    assert len(dataset.classes) == 81
    assert {name: len(rows) for name, rows in content(dataset).items()} == pytest.approx(lines, rel=0.01)


def test_a_named_layout_skips_the_guessing(tmp_path):
    write_images(tmp_path / "vehicles", class_images(classes=("bus", "test", "train")))
    with pytest.raises(OodloError, match="could be a class"):
        load("vehicles")
    assert load("vehicles", layout="classes").classes == ["bus", "test", "train"]
    write_images(tmp_path / "plain", class_images())
    with pytest.raises(OodloError, match=r"does not have data\.layout=mvtec"):
        load("plain", layout="mvtec")
    with pytest.raises(OodloError, match="Did you mean 'classes'"):
        load("plain", layout="class")


@pytest.mark.parametrize("layout", ["folders", "list", "array"])
def test_one_image_under_two_labels_is_named_in_every_layout(tmp_path, caplog, layout):
    images = IMAGES | {"bee/stray.png": IMAGES["ant/000.png"]}
    write_images(tmp_path / "photos", images)
    Path("all.txt").write_text("".join(f"photos/{name} {name[:3]}\n" for name in IMAGES) + "photos/ant/000.png bee")
    np.savez("all.npz", images=list(images.values()), labels=[name[:3] for name in images])
    load({"folders": "photos", "list": "all.txt", "array": "all.npz"}[layout])
    assert "1 images are identical to one with another label" in caplog.text


@pytest.mark.parametrize(("clips", "reach", "warned"), [(1, 16, True), (1, 0, True), (6, 16, False)])
def test_a_class_that_is_one_video_is_named(tmp_path, caplog, clips, reach, warned):
    for kind, clip, frame in np.ndindex(3, clips, 60 // clips):
        left = reach * frame * clips / 60
        view = Image.fromarray(scene(10 * kind + clip, 80)).resize((32, 32), box=(left, 8, left + 64, 72))
        noisy = np.asarray(view) * 0.9 + pixels(32, 32, 3, seed=frame) / 32
        write_images(tmp_path / "photos", {f"{kind}/{clip}_{frame}.png": noisy.astype(np.uint8)})
    with suppress(OodloError):  # Too little may be left to test on.
        load()
    assert ("one chain of near-duplicates, like the frames of one video: 0, 1, 2." in caplog.text) == warned
