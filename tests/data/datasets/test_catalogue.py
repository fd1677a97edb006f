import gzip
import hashlib
import io
import re
import struct
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat
from scipy.stats import norm
from support import TINY, ensemble_for, pixels, png, refused, tar, write_files
from torchvision import datasets

from oodlo import OodloError
from oodlo.data.datasets import cifar, small_sets
from oodlo.data.datasets.catalogue import ARCHIVES, load_published
from oodlo.data.images import Preparation, Shape
from oodlo.data.root import DataRoot
from oodlo.runner.plans.loading import SetLoader

CIFAR = Preparation(Shape(32, 32, 3))
# Each archive's name, and the folder of images inside it.
LAYOUTS = {
    "isun": ("iSUN.tar.gz", "iSUN/iSUN_patches"),
    "tin_crop": ("Imagenet.tar.gz", "Imagenet/test"),
    "tin_resize": ("Imagenet_resize.tar.gz", "Imagenet_resize/Imagenet_resize"),
    "lsun_crop": ("LSUN.tar.gz", "LSUN/test"),
    "lsun_resize": ("LSUN_resize.tar.gz", "LSUN_resize/LSUN_resize"),
    "textures": ("dtd-r1.0.1.tar.gz", "dtd/images/banded"),
    "places365": ("val_256.tar", "val_256"),
}


@pytest.fixture
def root(tmp_path, server):
    return DataRoot(tmp_path / "data", tmp_path / "cache", mirror=server.url)


def serve(server, source, name, content):
    server.files[name] = content
    return replace(source, md5=hashlib.md5(content).hexdigest())


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_image_archive_is_fetched_and_read(name, root, server, monkeypatch):
    (file, folder), images = LAYOUTS[name], pixels(3, 32, 32, 3)
    archive = tar(
        {f"{folder}/{at}.png": png(image) for at, image in enumerate(images)},
        "w" if file.endswith("tar") else "w:gz",
    )
    monkeypatch.setitem(
        ARCHIVES, name, replace(ARCHIVES[name], source=serve(server, ARCHIVES[name].source, file, archive))
    )
    np.testing.assert_array_equal(load_published(name, root, CIFAR, cut_frame=False).images, images)


def test_svhn_is_fetched_and_read(root, server, monkeypatch):
    images, file = pixels(5, 32, 32, 3), io.BytesIO()
    savemat(file, {"X": images.transpose(1, 2, 3, 0), "y": np.ones((5, 1))})
    monkeypatch.setattr(small_sets, "SVHN", [serve(server, small_sets.SVHN[1], "test_32x32.mat", file.getvalue())] * 2)
    np.testing.assert_array_equal(load_published("svhn", root, CIFAR, False).images, images)


@pytest.mark.parametrize("place", ["served", "MNIST/raw/t10k-images-idx3-ubyte", "t10k-images-idx3-ubyte.gz"])
def test_mnist_is_read_packed_or_not(place, root, server, monkeypatch):
    images = pixels(4, 28, 28, 1)
    idx = struct.pack(">4I", 2051, 4, 28, 28) + images.tobytes()
    if place == "served":
        monkeypatch.setattr(
            small_sets,
            "MNIST",
            [serve(server, small_sets.MNIST[2], "t10k-images-idx3-ubyte.gz", gzip.compress(idx))] * 4,
        )
    else:
        write_files(root.path, {place: gzip.compress(idx) if place.endswith("gz") else idx})
        monkeypatch.setattr("oodlo.data.datasets.download.file_digest", lambda *_: small_sets.MNIST[2].md5)
    np.testing.assert_array_equal(
        load_published("mnist", root, Preparation(Shape(28, 28, 3)), False).images, images.repeat(3, axis=3)
    )
    assert load_published("mnist", root, CIFAR, False).shape == CIFAR.shape


@pytest.mark.parametrize(
    ("name", "file"), [("svhn", "test_32x32.mat"), ("mnist", "MNIST/raw/t10k-images-idx3-ubyte.gz")]
)
def test_a_damaged_file_is_named(root, name, file):
    write_files(root.path, {file: b"<html>Not found</html>"})
    with pytest.raises(OodloError, match=f"{file} cannot be read"):
        load_published(name, root, CIFAR, False)


@pytest.mark.parametrize("name", ["tin_crop", "lsun_crop"])
def test_the_frame_stays_unless_it_is_cut(root, name):
    crop = pixels(32, 32, 3)
    framed = np.pad(crop, ((2, 2), (2, 2), (0, 0)))
    write_files(root.path, {f"{LAYOUTS[name][1]}/0.png": png(framed)})
    published, cut = (load_published(name, root, CIFAR, cut_frame) for cut_frame in (False, True))
    np.testing.assert_array_equal(published.images[0], framed)
    np.testing.assert_array_equal(cut.images[0], crop)
    assert published.fingerprint != cut.fingerprint


def test_the_noises_have_the_papers_distributions(root):
    uniform, gaussian = (
        load_published(name, root, Preparation(Shape(8, 8, 3)), False).images for name in ("uniform", "gaussian")
    )
    assert len(uniform) == len(gaussian) == 10_000
    assert (uniform / 255).std() == pytest.approx(12**-0.5, abs=1e-3)
    assert (gaussian == 0).mean() == pytest.approx(norm.cdf(-0.5), abs=3e-3)
    assert (gaussian == 255).mean() == pytest.approx(norm.cdf(-0.5), abs=3e-3)
    np.testing.assert_array_equal(uniform, load_published("uniform", root, Preparation(Shape(8, 8, 3)), False).images)


def test_addresses_and_checksums_are_torchvisions():
    places, places_md5 = datasets.Places365._IMAGES_META["val", True]
    theirs = {
        cifar.CIFAR10: (datasets.CIFAR10.url, datasets.CIFAR10.tgz_md5),
        cifar.CIFAR100: (datasets.CIFAR100.url, datasets.CIFAR100.tgz_md5),
        ARCHIVES["textures"].source: (datasets.DTD._URL, datasets.DTD._MD5),
        ARCHIVES["places365"].source: (datasets.Places365._BASE_URL + places, places_md5),
    }
    for ours, kind in ((small_sets.MNIST, datasets.MNIST), (small_sets.FASHION_MNIST, datasets.FashionMNIST)):
        theirs |= {own: (kind.mirrors[0] + name, md5) for own, (name, md5) in zip(ours, kind.resources, strict=True)}
    for own, part in zip(small_sets.SVHN, ("train", "test"), strict=True):
        theirs[own] = tuple(datasets.SVHN.split_list[part][::2])
    assert [(source.url, source.md5) for source in theirs] == list(theirs.values())
    assert all(re.fullmatch("[0-9a-f]{32}", archive.source.md5) for archive in ARCHIVES.values())


def test_the_rest_of_the_validation_set_has_none_of_the_images_that_choose_epochs():
    overrides = [*TINY, "ood.test=[validation_patches_rest]"]
    ensemble = ensemble_for(*overrides)
    sets = SetLoader().ood_sets(ensemble.settings, ["validation_patches", "validation_patches_rest"])
    whole, rest = (set(each.row_digests) for each in sets.values())
    assert rest == whole - set(ensemble.validation_ood.row_digests)
    assert 0 < len(rest) < len(whole)
    assert "is empty" in refused("run", *overrides, "selection.max_ood_images=100000")
