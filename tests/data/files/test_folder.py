import os
import shutil

import numpy as np
import pytest
from support import TINY, class_images, ensemble_for, pixels, png, refused, succeed, write_files, write_images

from oodlo import OodloError
from oodlo.data import folder
from oodlo.data.root import DataRoot

TRAIN, TEST = class_images(), class_images(3, ("ant", "bee", "cat", "dog"), seed=1)
OOD = {f"{at}.png": image for at, image in enumerate(pixels(5, 8, 8, 3))}
NAMES = ["ant", "bee", "cat", "dog"]


def stack(named_images):
    return np.stack(list(named_images.values()))


def labels(named_images):
    return [NAMES.index(name.partition("/")[0]) for name in named_images]


@pytest.fixture
def load(tmp_path):
    return lambda root="photos", skip=False, **options: folder(
        DataRoot(tmp_path, tmp_path / "cache", skip_unreadable=skip), root, **options
    )


def as_folders(root):
    for name, named_images in (("train", TRAIN), ("test", TEST), ("ood/far", OOD)):
        write_images(root / name, named_images)
    return root


def as_cluttered_folders(root):
    clutter = [
        "README.txt",
        "ood/notes.txt",
        "__MACOSX/train/ant/._000.png",
        "train/.ipynb_checkpoints/000.png",
        "train/ant/Thumbs.db",
    ]
    write_files(
        as_folders(root), dict.fromkeys([*clutter, "train/.DS_Store", "train/bee/._001.png", "test/labels.txt"], "junk")
    )
    (root / "train/cat").rename(root.parent / "cats")
    (root / "train/cat").symlink_to(root.parent / "cats")
    (root / "train/dog/more").mkdir()
    (root / "train/dog/009.png").rename(root / "train/dog/more/009.PNG")
    return root


def as_lists(root):
    for name, named_images in (("train", TRAIN), ("test", TEST), ("ood/far", OOD)):
        write_images(root / "images" / name, named_images)
        numbers = [-1] * 5 if named_images is OOD else labels(named_images)
        write_files(
            root,
            {
                f"{name}.txt": "".join(
                    f"images/{name}/{file} {label}\n" for file, label in zip(named_images, numbers, strict=True)
                )
            },
        )
    return root


def as_arrays(root):
    (root / "ood").mkdir(parents=True)
    np.savez(root / "train.npz", images=stack(TRAIN), labels=labels(TRAIN))
    np.savez(root / "test.npz", X=stack(TEST).transpose(0, 3, 1, 2) / 255, y=labels(TEST))
    np.savez(root / "ood/far.npz", stack(OOD))
    return root


def as_one_archive(root):
    np.savez(
        root, x_train=stack(TRAIN), y_train=labels(TRAIN), x_test=stack(TEST), y_test=labels(TEST), ood_far=stack(OOD)
    )
    return root.with_suffix(".npz")


@pytest.mark.parametrize("write", [as_folders, as_cluttered_folders, as_lists, as_arrays, as_one_archive])
def test_every_layout_gives_the_same_data(tmp_path, load, write):
    dataset = load(write(tmp_path / "photos"))
    for images, named_images in ((dataset.train, TRAIN), (dataset.test, TEST), (dataset.ood["far"], OOD)):
        np.testing.assert_array_equal(images.images, stack(named_images))
    assert (dataset.train.labels.tolist(), dataset.test.labels.tolist()) == (labels(TRAIN), labels(TEST))
    assert list(dataset.ood) == ["far"]
    assert dataset.classes == (NAMES if "folders" in write.__name__ else list("0123"))


@pytest.mark.parametrize("kind", ["folder", "array"])
def test_a_missing_test_split_is_held_out_by_class(tmp_path, load, kind):
    write_images(tmp_path / "photos", TRAIN)
    np.savez(tmp_path / "photos.npz", images=stack(TRAIN), labels=labels(TRAIN))
    dataset = load("photos" if kind == "folder" else "photos.npz")
    assert np.bincount(dataset.test.labels).tolist() == [2] * 4
    found = [
        (image.tobytes(), label)
        for part in (dataset.train, dataset.test)
        for image, label in zip(part.images, part.labels, strict=True)
    ]
    assert sorted(found) == sorted(zip(map(np.ndarray.tobytes, TRAIN.values()), labels(TRAIN), strict=True))


def test_test_classes_are_matched_by_name(tmp_path, load):
    shutil.rmtree(as_folders(tmp_path / "photos") / "test/ant")
    assert load().test.labels.tolist() == [1] * 3 + [2] * 3 + [3] * 3


def test_a_class_may_be_called_train_and_numbers_sort_as_numbers(tmp_path, load):
    write_images(tmp_path / "photos", class_images(classes=("bus", "car", "train")))
    write_images(tmp_path / "numbers", class_images(classes=("10", "9", "2")))
    assert (load().classes, load("numbers").classes) == (["bus", "car", "train"], ["2", "9", "10"])


def test_the_shape_follows_the_images_or_the_settings(tmp_path, load):
    write_images(tmp_path / "photos", TRAIN | {"ant/wide.png": pixels(100, 300)})
    write_images(tmp_path / "large", {name: image.repeat(20, 0).repeat(10, 1) for name, image in TRAIN.items()})
    assert (load().train.shape, load("large").train.shape) == ((8, 8, 3), (64, 64, 3))
    assert load(image_size=[4, 6], channels=1).train.shape == (4, 6, 1)


def test_unreadable_images_are_all_named_or_skipped_with_a_count(tmp_path, load, caplog):
    write_images(tmp_path / "photos", TRAIN | {"ood/far/a.png": OOD["0.png"]})
    clean = load()
    bad = {"ant/0.png": png(pixels(50, 50))[:99], "dog/z.jpg": b"", "bee/phone.HEIC": b"?", "ood/far/b.png": b"text"}
    write_files(tmp_path / "photos", bad)
    (tmp_path / "photos/cat/gone.png").symlink_to("nowhere")
    with pytest.raises(OodloError, match="5 of the images cannot be read") as error:
        load()
    assert all(name in str(error.value) for name in [*bad, "gone.png", "files.skip_unreadable=true"])
    skipped = load(skip=True)
    assert "Skipped 5 unreadable images" in caplog.text
    assert (skipped.train.fingerprint, skipped.test.fingerprint) == (clean.train.fingerprint, clean.test.fingerprint)


def test_images_in_both_train_and_test_are_named_and_not_tested_on(tmp_path, load, caplog):
    write_images(as_folders(tmp_path / "photos") / "test", {"bee/copy.png": TRAIN["bee/004.png"]})
    np.testing.assert_array_equal(load().test.images, stack(TEST))
    assert "test/bee/copy.png and" in caplog.text
    assert "train/bee/004.png" in caplog.text
    with pytest.raises(OodloError, match="Every test image is identical"):
        load(test="photos/train")


@pytest.mark.parametrize(
    ("more", "overrides", "message"),
    [
        ({"test/eel/a.png": png(pixels(8, 8))}, [], "lacks: eel"),
        ({"train/eel/a.png": png(pixels(8, 8))}, [], "too few images: eel (1). Each needs at least 2"),
        ({"train.npz": b""}, [], "could each be the train images"),
        ({}, ["split.k=5"], "Choose split.k between 2 and 4"),
        ({}, ["data.image_size=0"], "data.image_size must be"),
        ({}, ["data.root=nowhere"], "nowhere does not exist"),
        ({}, ["data.root=photos/train/ant"], "no class folders"),
    ],
)
def test_bad_data_gets_a_clear_message(tmp_path, more, overrides, message):
    write_files(as_folders(tmp_path / "photos"), more)
    assert message in refused("run", "data=folder", "data.root=photos", *overrides)


def test_an_empty_class_folder_is_refused(tmp_path, load):
    (as_folders(tmp_path / "photos") / "train/eel").mkdir()
    with pytest.raises(OodloError, match=r"class folders hold no images: .*eel"):
        load()


def test_changed_files_make_a_new_ensemble_and_moved_ones_do_not(tmp_path):
    def name(root):
        return ensemble_for("data=folder", f"data.root={root}", "split.k=2").folder.path.name

    victim = as_folders(tmp_path / "photos") / "train/cat/003.png"
    before, status = name("photos"), victim.stat()
    shutil.copytree("photos", "a copy, [b]=é~")
    victim.write_bytes(png(255 - TRAIN["cat/003.png"]))
    os.utime(victim, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert name("a copy, [b]=é~") == before != name("photos")


def test_own_ood_sets_join_any_data(runs, tmp_path):
    as_lists(tmp_path / "lists")
    as_arrays(tmp_path / "arrays")
    own = ["ood.sets.a=lists/ood/far.txt", "+ood.sets.b=arrays/ood/far.npz", "ood.sets.c=lists/images/ood"]
    rows = {line.split()[0]: line.split()[1:] for line in succeed("evaluate", *TINY, *own).out.splitlines() if line}
    assert rows["a"] == rows["b"] == rows["c"]
    assert rows["a"][0] == "5"
