import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from support import pixels
from torchvision.transforms.v2 import functional as vision

from oodlo import Dataset, ImageSet, OodloError
from oodlo.data import digits
from oodlo.data.augmentation import CropAndFlip, to_float
from oodlo.data.images import channel_statistics
from oodlo.data.splits import stratified_split


@given(st.lists(st.integers(2, 40), min_size=1, max_size=8), st.floats(0.01, 0.99), st.integers(0, 99))
def test_the_split_is_stratified_and_leaves_every_class_on_both_sides(counts, fraction, seed):
    labels = np.repeat(np.arange(len(counts)), counts)
    stay, held = stratified_split(labels, fraction, seed)
    assert sorted([*stay, *held]) == list(range(len(labels)))
    for count, taken in zip(counts, np.bincount(labels[held]), strict=True):
        assert 0 < taken < count
        assert abs(taken - fraction * count) <= 1


def test_statistics_are_those_of_the_given_images_only():
    images, chosen = pixels(50, 5, 4, 3), np.arange(0, 50, 3)
    images[..., 2] = 7
    mean, deviation = channel_statistics(images, chosen)
    np.testing.assert_allclose(mean, (images[chosen] / 255).mean(axis=(0, 1, 2)))
    np.testing.assert_allclose(deviation, [*(images[chosen] / 255).std(axis=(0, 1, 2))[:2], 1])


def test_the_fingerprint_follows_pixels_and_labels():
    images, labels = pixels(4, 2, 2, 1), np.arange(4)
    changed = images.copy()
    changed[3, 1, 1] ^= 1
    fingerprint = ImageSet(images, labels).fingerprint
    assert ImageSet(np.asfortranarray(images), labels.astype(np.uint8)).fingerprint == fingerprint
    assert fingerprint not in {
        ImageSet(changed, labels).fingerprint,
        ImageSet(images, labels[::-1]).fingerprint,
    }


def test_bad_sets_are_refused():
    images = pixels(4, 2, 2, 1)
    with pytest.raises(OodloError, match="uint8"):
        ImageSet(images / 255)
    with pytest.raises(OodloError, match="labels"):
        ImageSet(images, np.arange(3))
    labelled = ImageSet(images, np.array([0, 0, 1, 2]))
    with pytest.raises(OodloError, match="from 0 to 1"):
        Dataset(labelled, labelled, ["a", "b"])
    with pytest.raises(OodloError, match="b, c"):
        Dataset(labelled, labelled, ["a", "b", "c"])


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 4), st.integers(0, 4), st.booleans())
def test_augmentation_equals_torchvisions(height, width, channels, padding, flip):
    images = torch.from_numpy(pixels(5, height, width, channels))
    moves = CropAndFlip(padding, flip).draw(np.random.default_rng(height), 5)
    ours = CropAndFlip(padding, flip).apply(images, torch.from_numpy(moves))
    for image, result, (top, left, mirrored) in zip(images, ours, moves.tolist(), strict=True):
        expected = vision.crop(vision.pad(image.permute(2, 0, 1), padding), top, left, height, width)
        assert torch.equal(result.permute(2, 0, 1), vision.hflip(expected) if mirrored else expected)


def test_moves_cover_every_crop_and_flip_only_when_asked():
    random = np.random.default_rng(0)
    assert len(np.unique(CropAndFlip(4, True).draw(random, 5000), axis=0)) == 9 * 9 * 2
    assert not CropAndFlip(4, False).draw(random, 100)[:, 2].any()


def test_floats_run_from_0_to_1():
    assert to_float(torch.tensor([0, 51, 255], dtype=torch.uint8).view(1, 1, 1, 3)).flatten().tolist() == pytest.approx(
        [0, 0.2, 1]
    )


def test_the_demo_is_scikit_learns_digits_with_the_unseen_ones_apart():
    dataset, original = digits(None, unseen=[0, 5]), load_digits()
    truth = {row.astype(int).tobytes(): digit for row, digit in zip(original.data, original.target, strict=True)}

    def true_digits(images):
        return [truth[np.rint(image.ravel() * (16 / 255)).astype(int).tobytes()] for image in images.images]

    for part in (dataset.train, dataset.test):
        assert true_digits(part) == [int(dataset.classes[label]) for label in part.labels]
    assert set(true_digits(dataset.ood["unseen_digits"])) == {0, 5}
    assert not {"0", "5"} & set(dataset.classes)
    assert len(dataset.train) + len(dataset.test) + len(dataset.ood["unseen_digits"]) == 1797
