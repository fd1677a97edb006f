from collections import Counter

import numpy as np
import pytest
import torch
from support import batches_for, ensemble_for

STRIPES = ["data._target_=plugins.stripes", "~data.unseen", "+data.classes=5", "ood.validation=null"]


def data_for(*overrides, member=0, **options):
    return batches_for(ensemble_for(*STRIPES, "data.validation_fraction=0.1", *overrides), member, **options)


def rows_of(data, images):
    """Where some images, not yet augmented, stand in the training set."""
    index = {image.tobytes(): row for row, image in enumerate(data.ensemble.dataset.train.images)}
    return [index[image.numpy().tobytes()] for image in images]


def test_an_epoch_is_one_pass_over_the_kept_classes_paired_with_left_out_images():
    data = data_for()
    ensemble, targets = data.ensemble, data.ensemble.dataset.train.labels
    inside = []
    for batch in data.epoch(0):
        rows, count = rows_of(data, batch.images), len(batch.heads[0].labels)
        assert len(rows) - count == 25
        assert targets[rows[:count]].tolist() == [ensemble.kept[0][label] for label in batch.heads[0].labels]
        assert set(targets[rows[count:]]) == set(ensemble.parts[0])
        assert not set(rows) & set(ensemble.split[1])
        inside += rows[:count]
    assert sorted(inside) == [row for row in ensemble.split[0] if targets[row] not in ensemble.parts[0]]


def test_left_out_images_cycle_evenly_with_a_new_order_each_time():
    data = data_for("recipe.ood_batch_size=60")
    stream = [row for epoch in range(2) for batch in data.epoch(epoch) for row in rows_of(data, batch.images[-60:])]
    assert set(Counter(stream).values()) == {5}
    assert len({tuple(stream[start : start + 72]) for start in range(0, 360, 72)}) == 5


def test_batches_follow_from_seed_member_and_epoch_alone():
    def first(*overrides, epoch=1, member=0):
        return next(data_for(*overrides, member=member).epoch(epoch)).images

    assert torch.equal(first(), first())
    assert not any(torch.equal(first(), other) for other in (first(epoch=2), first(member=1), first("seed=1")))


def test_devices_share_out_the_global_batch_and_the_validation_images():
    whole, shares = data_for(), [data_for(rank=rank, world_size=3) for rank in range(3)]
    for rank, share in enumerate(shares):
        for own, batch in zip(share.epoch(1), whole.epoch(1), strict=True):
            assert torch.equal(own.images, batch.images[rank::3])
            assert torch.equal(own.choices, batch.choices[rank::3])
    seen = [row for share in shares for images, _ in share.val_dataloader()[0] for row in rows_of(whole, images)]
    assert sorted(seen) == whole.validation_indices.tolist()


def test_without_an_ood_set_validation_uses_held_out_images_of_the_left_out_classes():
    data = data_for()
    ((images, _),) = data.val_dataloader()[1]
    rows = rows_of(data, images)
    assert set(data.ensemble.dataset.train.labels[rows]) == set(data.ensemble.parts[0])
    assert set(rows) <= set(data.ensemble.split[1])


def test_cross_entropy_never_sees_a_left_out_image():
    assert all(len(batch.images) == len(batch.heads[0].labels) for batch in data_for("loss=cross_entropy").epoch(0))


@pytest.mark.parametrize(("size", "expected"), [(100, [100, 100, 88]), (95, [95, 95, 98]), (500, [288])])
def test_a_tiny_last_batch_joins_the_one_before(size, expected):
    assert np.diff(data_for(f"recipe.batch_size={size}").bounds).tolist() == expected
