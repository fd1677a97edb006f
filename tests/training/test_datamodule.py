from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from on_tensors import Stripes, rows_of
from PIL import Image
from support import batches_for, ensemble_for
from torch.utils.data import ConcatDataset, Subset, TensorDataset

from oodlo import LeaveOutDataModule, OodloError

STRIPES = Stripes(480, noisy=True)  # Of each class, 72 are trained on and 8 held out.


def data_for(left_out=(2,), **options):
    return LeaveOutDataModule(STRIPES, left_out, **{"seed": 0, **options})


def validated(data):
    return {name: [row for images, _ in own for row in rows_of(images)] for name, own in data.val_dataloader().items()}


def test_an_epoch_is_one_pass_over_the_kept_classes_paired_with_left_out_images():
    data, inside = data_for(), []
    assert data.kept == (0, 1, 3, 4, 5)
    for batch in data.train_dataloader():
        assert [row % 6 for row in rows_of(batch.id_images)] == [data.kept[label] for label in batch.labels]
        assert [row % 6 for row in rows_of(batch.ood_images)] == [2] * 20
        inside += rows_of(batch.id_images)
    held_out = validated(data)
    assert sorted(inside + held_out["id"]) == [row for row in range(480) if row % 6 != 2]
    assert [row % 6 for row in held_out["ood"]] == [2] * 8


def test_all_members_hold_out_the_same_images_and_train_on_none_of_them():
    first, second = data_for((0, 1), seed=1), data_for((5,), seed=2)
    held_out = {row for rows in validated(first).values() for row in rows}
    assert held_out == {row for rows in validated(second).values() for row in rows}
    assert not held_out & {row for data in (first, second) for batch in data.epoch(0) for row in rows_of(batch.images)}


def test_left_out_images_cycle_evenly_with_a_new_order_each_time():
    data = data_for(ood_batch_size=45)
    stream = [row for epoch in range(2) for batch in data.epoch(epoch) for row in rows_of(batch.ood_images)]
    assert set(Counter(stream).values()) == {5}
    assert len({tuple(stream[start : start + 72]) for start in range(0, 360, 72)}) == 5


def test_batches_and_transforms_follow_from_seed_member_and_epoch_alone():
    def first(epoch=1, **options):
        return next(data_for(**options).epoch(epoch)).images

    state = torch.get_rng_state()
    assert torch.equal(first(), first())
    assert torch.equal(first(), first(num_workers=2))
    assert not any(torch.equal(first(), other) for other in (first(epoch=2), first(left_out=(3,)), first(seed=1)))
    assert torch.equal(torch.get_rng_state(), state)
    assert all(len(noise.unique()) == 120 for noise in (first() - STRIPES.images[rows_of(first())])[:, 0, 6, :3].T)


def test_the_default_seed_is_torchs():
    def first(seed):
        torch.manual_seed(seed)
        return rows_of(next(data_for(seed=None).epoch(0)).images)

    assert first(1) == first(1) != first(2)


@given(st.integers(1, 4), st.integers(30, 120), st.booleans())
def test_devices_share_out_the_global_batch(devices, batch_size, with_outliers):
    outliers = [torch.full((1, 8, 8), -1.0)] if with_outliers else None
    data = LeaveOutDataModule(Stripes(60, True), [2], batch_size=batch_size, outliers=outliers, outlier_batch_size=2)
    for rank in range(devices):
        for own, whole in zip(data.epoch(1, rank, devices), data.epoch(1), strict=True):
            assert torch.equal(own.images, whole.images[rank::devices])
            assert torch.equal(own.labels, whole.labels[rank::devices])
            assert int((whole.ood_images[:, 0, 0, 0] < 0).sum()) == 2 * with_outliers


def test_devices_share_out_the_validation_images():
    data, seen = data_for(validation_fraction=0.5), []
    whole = validated(data)["id"]
    for rank in range(3):
        data.trainer = SimpleNamespace(global_rank=rank, world_size=3)
        seen += validated(data)["id"]
    assert sorted(seen) == whole


def test_sets_of_ones_own_replace_the_held_out_images():
    data = data_for(validation_set=Stripes(12), validation_ood=[torch.zeros(1, 8, 8)] * 3)
    assert validated(data) == {"id": [0, 1, 3, 4, 5, 6, 7, 9, 10, 11], "ood": [0, 0, 0]}
    assert sum(len(batch.labels) for batch in data.epoch(0)) == 400
    assert validated(data_for(validation_fraction=0)) == {}


@pytest.mark.parametrize(("size", "expected"), [(100, [100, 100, 100, 60]), (115, [115, 115, 130]), (500, [360])])
def test_a_tiny_last_batch_joins_the_one_before(size, expected):
    assert [len(batch.labels) for batch in data_for(batch_size=size).epoch(0)] == expected


def test_cross_entropy_never_sees_a_left_out_image():
    assert not any(len(batch.ood_images) for batch in batches_for(ensemble_for("loss=cross_entropy"), 0).epoch(0))


class Relabelled(Stripes):
    """As with torchvision's `target_transform`, its `targets` are not its items' labels."""

    def __getitem__(self, row):
        image, label = super().__getitem__(row)
        return image, 5 - label


@pytest.mark.parametrize(
    "dataset",
    [
        TensorDataset(STRIPES.images, torch.tensor(STRIPES.targets)),
        Subset(STRIPES, range(7, 300, 5)),
        ConcatDataset([Stripes(60), Subset(STRIPES, range(61, 100))]),
        [(image.numpy(), np.array([label + 1])) for image, label in Subset(STRIPES, range(60))],
        Relabelled(),
    ],
    ids=["tensors", "subset", "joined", "list of arrays, from 1", "relabelled"],
)
def test_the_labels_are_those_of_the_items_in_any_data_set(dataset):
    items = [dataset[row] for row in range(len(dataset))]
    truth = {rows_of(torch.as_tensor(image)[None])[0]: np.asarray(label).item() for image, label in items}
    data = LeaveOutDataModule(dataset, torch.tensor([1, 4]))
    (batch, *_) = data.train_dataloader()
    assert [truth[row] for row in rows_of(batch.id_images)] == [data.kept[label] for label in batch.labels]
    assert {truth[row] for row in rows_of(batch.ood_images)} == {1, 4}


@pytest.mark.parametrize("workers", [0, 1])
def test_listed_labels_that_are_wrong_for_a_few_items_are_noticed(workers):
    dataset = Stripes()
    dataset.targets[100:120] = [0] * 20
    with pytest.raises(OodloError, match=r"^Item 1\d\d of train_set has the label"):
        list(LeaveOutDataModule(dataset, [1], num_workers=workers).train_dataloader())


@pytest.mark.parametrize(
    ("dataset", "left_out", "options", "message"),
    [
        ("photos", [1], {}, "must be a Dataset"),
        ([], [1], {}, "is empty"),
        ([(Image.new("L", (8, 8)), 0)], [1], {}, "ToTensor"),
        ([(torch.zeros(1, 8, 8, dtype=torch.uint8), 0)], [1], {}, "not torch.uint8"),
        ([torch.zeros(1, 8, 8)], [1], {}, "whole number as the label"),
        ([(torch.zeros(1), -1)], [1], {}, "Count classes from 0"),
        ([(torch.zeros(row), row % 3) for row in range(1, 30)], [1], {}, "Resize them"),
        (STRIPES, [6], {}, "has no image"),
        (STRIPES, 1, {}, "sequence of class numbers"),
        (STRIPES, [(0, 1), (2, 3)], {}, "sequence of class numbers"),
        (STRIPES, range(5), {}, "at least two"),
        (STRIPES, [1], {"batch_size": 0}, "batch_size must be"),
        (STRIPES, [1], {"validation_fraction": 1}, "less than 1"),
        (STRIPES, [1], {"split": ([0, 1, 2], [2])}, "none in both"),
        (STRIPES, [1], {"split": ([1, 7], [2])}, "No training image"),
        (STRIPES, [1], {"split": ([0, 1, 2], [7])}, "No validation image"),
        (STRIPES, [1], {"labels": [0, 1]}, "needs 480 whole numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_input_is_refused(dataset, left_out, options, message):
    with pytest.raises(OodloError, match=message):
        list(LeaveOutDataModule(dataset, left_out, **options).train_dataloader())
