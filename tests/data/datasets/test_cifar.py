import os
import pickle

import numpy as np
import pytest
from support import cifar10_files, pixels, tar, write_files

from oodlo import OodloError
from oodlo.data import cifar10, cifar100
from oodlo.data.root import DataRoot


@pytest.fixture
def root(tmp_path):
    return DataRoot(tmp_path, tmp_path / "cache", download=False)


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_batches_give_their_pixels_and_labels(root, protocol):
    files, images = cifar10_files(protocol)
    write_files(root.path, files)
    dataset = cifar10(root)
    np.testing.assert_array_equal(dataset.train.images, images[:100])
    np.testing.assert_array_equal(dataset.test.images, images[100:])
    assert dataset.test.labels.tolist() == list(range(10)) * 2
    assert dataset.classes[3] == "class3"


def test_a_packed_copy_is_used_only_if_it_is_the_published_one(root, monkeypatch):
    files, images = cifar10_files()
    write_files(root.path, {"cifar-10-python.tar.gz": tar(files)})
    with pytest.raises(OodloError, match="not the published file"):
        cifar10(root)
    monkeypatch.setattr("oodlo.data.datasets.download.file_digest", lambda *_: "c58f30108f718f92721af3b95e74349a")
    np.testing.assert_array_equal(cifar10(root).test.images, images[100:])


def test_cifar100_brings_its_superclasses(root):
    batch = {"data": pixels(8, 3072), "fine_labels": [0, 1, 2, 3] * 2, "coarse_labels": [1, 0, 0, 1] * 2}
    content = {"train": batch, "test": batch, "meta": {"fine_label_names": list("abcd")}}
    write_files(root.path, {f"cifar-100-python/{name}": pickle.dumps(each) for name, each in content.items()})
    assert cifar100(root).groups == [[1, 2], [0, 3]]


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("executed",)


@pytest.mark.parametrize(
    "content",
    [
        pickle.dumps({"data": MakesAFolder(), "labels": [0]}),
        pickle.dumps({"data": np.array([None]), "labels": [0]}),
        pickle.dumps({"data": pixels(2, 3072), "labels": [0]}),
        pickle.dumps({"data": pixels(2, 3072), "labels": [0, 1]})[:-99],
        b"",
    ],
    ids=["code", "objects", "too few labels", "truncated", "empty"],
)
def test_anything_but_plain_arrays_is_refused_by_name(root, content):
    write_files(root.path, cifar10_files()[0] | {"cifar-10-batches-py/data_batch_3": content})
    with pytest.raises(OodloError, match="data_batch_3 is not a CIFAR batch"):
        cifar10(root)
    assert not (root.path / "executed").exists()


def test_the_real_batches_load(real_data, tmp_path):
    root = DataRoot(real_data, tmp_path, download=False)
    dataset = cifar10(root)
    assert np.bincount(dataset.train.labels).tolist() == [5000] * 10
    assert dataset.train.images.mean(axis=(0, 1, 2)) / 255 == pytest.approx([0.4914, 0.4822, 0.4465], abs=1e-4)
    assert [len(group) for group in cifar100(root).groups] == [5] * 20
