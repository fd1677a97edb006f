"""No split that oodlo makes parts images that belong together."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from support import ensemble_for, pixels, scene, succeed, write_files, write_images

from oodlo.data.files import near_duplicates
from oodlo.data.splits import grouped_split

FOLDER = ["data=folder", "data.root=photos", "data.validation_fraction=0.25"]


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 15)), min_size=4, max_size=80),
    st.floats(0.05, 0.6),
    st.integers(0, 9),
)
def test_a_group_is_never_parted_and_no_class_is_emptied(rows, fraction, seed):
    labels, groups = np.array(rows).T
    staying, held_out = grouped_split(labels, groups, fraction, seed)
    assert sorted([*staying, *held_out]) == list(range(len(rows)))
    assert not set(groups[staying]) & set(groups[held_out])
    assert set(labels[staying]) == set(labels)


@given(st.lists(st.tuples(st.integers(0, 29), st.integers(0, 29)), min_size=1, max_size=40))
def test_components_are_scipys(links):
    ends = np.array(links).T
    expected = connected_components(coo_array((np.ones(len(links)), tuple(ends)), (30, 30)))[1]
    found = near_duplicates._components(30, ends)
    np.testing.assert_array_equal(found[:, None] == found, expected[:, None] == expected)


def as_jpeg(image):
    buffer = io.BytesIO()
    Image.fromarray(image).save(buffer, "JPEG", quality=70)
    return np.asarray(Image.open(buffer))


VERSIONS = {
    "copy": lambda image: image,
    "darker": lambda image: np.uint8(image * 0.8),
    "mirrored": np.fliplr,
    "turned": np.rot90,
    "compressed": as_jpeg,
    "larger": lambda image: image.repeat(2, 0).repeat(2, 1),
}


def sides_of_each_source(ensemble, sources):
    """The splits that each source's versions lie in. The mean colours' ratios tell which source an image is of."""

    def tint(images):
        means = np.array([np.mean(image, axis=(0, 1)) for image in images])
        return means / means.sum(axis=1, keepdims=True)

    train, sides = ensemble.dataset.train.images, [set() for _ in sources]
    for side, images in enumerate([train[ensemble.split[0]], train[ensemble.split[1]], ensemble.dataset.test.images]):
        for source in abs(tint(images)[:, None] - tint(sources)).sum(axis=2).argmin(axis=1):
            sides[source].add(side)
    return sides


@pytest.mark.parametrize("version", VERSIONS)
def test_versions_of_an_image_stay_on_one_side(tmp_path, version):
    tints = [(red, green, 1) for red in np.linspace(0.4, 1, 6) for green in np.linspace(0.4, 1, 6)]
    sources = [np.uint8(scene(at) * tint) for at, tint in enumerate(tints)]
    for at, image in enumerate(sources):
        write_images(tmp_path / f"photos/class{at % 3}", {f"a{at}.png": image, f"b{at}.png": VERSIONS[version](image)})
    ensemble = ensemble_for(*FOLDER, "data.find_scenes=false", "data.image_size=32")
    sides = sides_of_each_source(ensemble, sources)
    assert (max(map(len, sides)), set.union(*sides)) == (1, {0, 1, 2})
    assert set(np.unique(ensemble.dataset.scenes, return_counts=True)[1]) == {2}
    assert max(map(len, sides_of_each_source(ensemble_for(*FOLDER, "+quirks=[flat_folders]"), sources))) > 1


@pytest.mark.parametrize("named_by", ["path", "column"])
def test_the_users_groups_stay_on_one_side_even_across_classes(tmp_path, named_by):
    files = {
        f"c{at % 3}/patient{at // 6}_{at}.png": np.dstack(
            [pixels(8, 8, 2, seed=at), np.full((8, 8), at // 6, np.uint8)]
        )
        for at in range(90)
    }
    write_images(tmp_path / "photos", files)
    table = "file,label,who\n" + "".join(f"{name},{name[:2]},{image[0, 0, 2]}\n" for name, image in files.items())
    write_files(tmp_path, {"photos/t.csv": table} if named_by == "column" else {})
    more = (
        ["data.root=photos/t.csv", "data.group_by=who"] if named_by == "column" else ["data.group_by='patient[0-9]+'"]
    )
    ensemble = ensemble_for(*FOLDER, *more)
    parts = [*(ensemble.dataset.train.images[rows] for rows in ensemble.split), ensemble.dataset.test.images]
    patients = [set(images[:, 0, 0, 2]) for images in parts]
    assert all(patients)
    assert sum(map(len, patients)) == 15


def test_copies_between_the_users_splits_are_named_and_not_validated_on(tmp_path):
    for first, split in ((0, "train"), (30, "val"), (60, "test")):
        write_images(tmp_path / "photos" / split, {f"c{at % 3}/{at}.png": scene(at) for at in range(first, first + 30)})
    write_images(
        tmp_path / "photos",
        {"val/c0/twin.png": np.fliplr(scene(3)), "ood/x/twin.png": scene(61), "ood/x/own.png": scene(99)},
    )
    said = succeed("train", *FOLDER, "--dry-run").err
    assert "val/c0/twin.png and" in said
    assert "train/c0/3.png. They are left out" in said
    assert "1 ood/x images are copies or near-copies of test images" in said
    ensemble = ensemble_for(*FOLDER)
    found = {image.tobytes() for image in ensemble.dataset.train.images[ensemble.split[1]]}
    assert found == {scene(at).tobytes() for at in range(30, 60)}


def test_copies_are_found_among_many_images_without_comparing_all_pairs(monkeypatch):
    count, compared, distances = 20_000, [], near_duplicates._squared_distances
    patterns = pixels(count, near_duplicates.PATTERN_SIZE) // 4
    patterns[1::2] = patterns[::2] + pixels(count // 2, near_duplicates.PATTERN_SIZE, seed=1) // 128
    monkeypatch.setattr(
        near_duplicates, "_squared_distances", lambda rows: compared.append(len(rows) ** 2) or distances(rows)
    )
    groups = near_duplicates.duplicate_groups(patterns, np.arange(count), np.zeros(count, int))
    assert (groups[::2] == groups[1::2]).mean() > 0.99
    assert np.bincount(groups).max() == 2
    assert sum(compared) < 2100 * count
