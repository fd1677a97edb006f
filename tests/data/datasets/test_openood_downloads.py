"""OpenOOD's archives, from a server on loopback. The names are those of its own download script."""

import io
import zipfile
from pathlib import Path

import pytest
from gdown.exceptions import FileURLRetrievalError
from PIL import Image
from support import ensemble_for, pixels, refused, write_files

from oodlo.data.datasets import download
from oodlo.data.datasets.openood import ready_list
from oodlo.data.root import DataRoot

KEYS = ["data=openood_cifar10", "split=single", "data.validation_fraction=0.3", "download.enabled=true"]


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def png(seed):
    buffer = io.BytesIO()
    Image.fromarray(pixels(32, 32, 3, seed=seed)).save(buffer, "png")
    return buffer.getvalue()


@pytest.fixture
def drive(server):
    cifar = {f"{part}/{at}.png": png(10 * len(part) + at) for part in ("train", "test") for at in range(8)}
    lists = {f"{part}_cifar10": [f"cifar10/{part}/{at}.png {at % 2}" for at in range(8)] for part in ("train", "test")}
    lists["val_tin"] = ["tin/val/images/val_2.JPEG -1"]
    texts = {f"benchmark_imglist/cifar10/{name}.txt": "\n".join(lines) for name, lines in lists.items()}
    server.files["benchmark_imglist.zip"] = zipped(texts)
    server.files["cifar10.zip"] = zipped(cifar)
    server.files["tin.zip"] = zipped({"val/images/val_2.JPEG": png(99)})
    return [*KEYS, f"download.mirror={server.url}"]


def test_what_a_command_needs_is_fetched_into_openoods_own_layout(drive):
    ensemble = ensemble_for(*drive)
    assert (len(ensemble.dataset.train), len(ensemble.validation_ood)) == (8, 1)
    assert Path("data/images_classic/cifar10/train/0.png").is_file()
    assert Path("data/images_classic/tin/val/images/val_2.JPEG").is_file()


def test_half_an_archive_or_a_web_page_never_counts_as_done(drive, server):
    whole = server.files["cifar10.zip"]
    for content in (whole[: len(whole) // 2], b"<html>Sign in</html>"):
        server.files["cifar10.zip"] = content
        assert "no whole zip" in refused("train", *drive)
        assert not list(Path("data/images_classic").glob("cifar10*"))
    server.files["cifar10.zip"] = whole
    assert len(ensemble_for(*drive).dataset.test) == 8


def test_a_spent_quota_is_told_with_the_file_and_its_place(drive, monkeypatch):
    def spent(url, file):
        raise FileURLRetrievalError("Too many users have viewed or downloaded this file recently.")

    monkeypatch.setattr(download, "_receive", spent)
    said = refused("train", *drive)
    assert all(
        part in said for part in ("quota", "uc?id=1lI1j0_fDDvjIt9JlWAw09X8ks-yrR_H1", "data/benchmark_imglist.zip")
    )


def test_imagenets_archive_joins_the_users_training_images(server):
    server.files["imagenet_1k.zip"] = zipped({"val/a.JPEG": png(0)})
    lists = {"data/benchmark_imglist/imagenet/val_imagenet.txt": "imagenet_1k/val/a.JPEG 0"}
    write_files(Path(), lists | {"data/images_largescale/imagenet_1k/train/n01/b.JPEG": png(1)})
    ready_list(DataRoot(Path("data"), Path("cache"), mirror=server.url), "imagenet/val_imagenet.txt")
    assert sorted(path.name for path in Path("data/images_largescale/imagenet_1k").rglob("*.JPEG")) == [
        "a.JPEG",
        "b.JPEG",
    ]
