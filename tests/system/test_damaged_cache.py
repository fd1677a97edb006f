"""Whatever happens to the cache or the images, the results are those of an empty cache, or a clear error."""

import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import STARTED, call, class_images, finish, only, pixels, png, results_in, succeed, write_images

from oodlo import OodloError
from oodlo.data import folder
from oodlo.data.root import DataRoot
from oodlo.system.cache import cache_entry, clean

FROZEN = ["data=folder", "data.root=photos", "model=timm", "model.architecture=test_resnet", "model.weights=null"]
FROZEN += ["model.size=8", "trunk=frozen", "split.k=2", "detector=cosine", "trainer.max_epochs=1"]
FROZEN += ["recipe.min_epoch_images=100", "forecast.enabled=false", "calibration.folds=0", "report.figures=false"]
FROZEN += ["trainer.precision=32", "ood.test=[uniform]", "ood.noise_images=10"]


def befall(random, files, swapped_from):
    path = files[random.integers(len(files))]
    if not path.exists():
        return
    content, at = path.read_bytes(), random.integers(path.stat().st_size + 1)
    match random.integers(5):
        case 0:
            path.unlink()
        case 1:
            path.write_bytes(content[:at])
        case 2:
            path.write_bytes((content[:at] + bytes(512) + content[at + 512 :])[: len(content)])
        case 3:
            path.write_bytes(content[:at] + bytes([byte ^ 4 for byte in content[at : at + 1]]) + content[at + 1 :])
        case _:
            other = swapped_from[random.integers(len(swapped_from))]
            if other.exists():
                path.write_bytes(other.read_bytes())
                other.write_bytes(content)


def scores(cache, *more):
    shutil.rmtree("runs", ignore_errors=True)
    outcome = call("run", *FROZEN, f"paths.cache={cache}", *more)
    if outcome.status:
        assert outcome.status == 1
        assert "cannot be read" in outcome.err, outcome.err
        return "unreadable"
    with np.load(only(Path("runs").rglob("scores.npz"))) as found:
        return {name: each.tolist() for name, each in found.items()}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in (1, 2, 3))])
def test_random_damage(seed, monkeypatch):
    monkeypatch.setattr("oodlo.features.feature_store._SHARD_IMAGES", 8)
    monkeypatch.setattr("oodlo.system.cache._MAPPED_BYTES", 0 if seed % 2 else 1 << 20)
    random, more = np.random.default_rng(seed), ["files.skip_unreadable=true"] * (seed < 3)
    write_images(Path("photos"), class_images(12))
    scores("used", *more)
    for turn in range(4):
        entries = sorted(path for path in Path("used").rglob("*") if path.is_file() and not path.suffix)
        for _ in range(len(entries) // 2):
            befall(random, entries, entries)
        images = sorted(Path("photos").rglob("*.png"))
        for _ in range(turn % 2 * 2):
            befall(random, images, images)
        assert scores("used", *more) == scores(f"empty{turn}", *more)


@pytest.mark.parametrize("size", [100, 3 << 20])
@pytest.mark.parametrize("share", [0, 0.5, 0.97])
def test_one_changed_byte_is_noticed_in_entries_of_any_size(size, share):
    entry, values = cache_entry(Path("cache"), "arrays", 1), pixels(size)
    entry.get(lambda: [("values", values)])
    content = bytearray(entry.path.read_bytes())
    content[int(share * size)] ^= 1
    entry.path.unlink()
    entry.path.write_bytes(content)
    np.testing.assert_array_equal(entry.get(lambda: [("values", values)])["values"], values)


def test_an_image_that_changes_under_a_set_on_demand_is_not_read():
    write_images(Path("photos"), class_images(5))
    train = folder(DataRoot(Path.cwd(), Path("cache").absolute(), max_decoded_gb=0), "photos").train
    Path(train.images.paths[0]).write_bytes(png(pixels(8, 8, 3)))
    with pytest.raises(OodloError, match="has changed since this command began"):
        train.images[:1]


def test_clean_frees_what_was_made_of_images_that_have_changed():
    write_images(Path("photos"), class_images(5))
    cache = Path("cache").absolute()
    folder(DataRoot(Path.cwd(), cache), "photos")
    assert not list(clean(cache, dry_run=False))
    write_images(Path("photos"), class_images(5, seed=1))
    assert {path.parents[1].name for path, _ in clean(cache, dry_run=False)} == {"images", "image_stats"}


def test_a_file_that_is_lost_from_an_unpacked_archive_comes_back():
    write_images(Path("photos"), class_images(5))
    root = DataRoot(Path.cwd(), Path("cache").absolute())
    before = folder(root, shutil.make_archive("photos", "zip", "photos")).train.fingerprint
    next(Path("cache").rglob("003.png")).unlink()
    assert folder(root, "photos.zip").train.fingerprint == before


@pytest.mark.slow
def test_stored_results_follow_a_renamed_class():
    write_images(Path("photos"), class_images(12))
    succeed("run", *FROZEN)
    Path("photos/dog").rename("photos/doge")
    succeed("run", *FROZEN)
    assert results_in("runs")["classes"][-1] == "doge"


@pytest.mark.slow
@pytest.mark.exhaustive
def test_more_shards_than_open_files():
    labels = np.arange(1500) % 4
    np.savez("photos.npz", images=pixels(1500, 8, 8, 3), labels=labels)
    setup = (
        "import oodlo.system.cache as c, oodlo.features.feature_store as s; c._MAPPED_BYTES = 0; s._SHARD_IMAGES = 1"
    )
    program = [sys.executable, "-c", f"{setup}; from oodlo.runner.cli.main import main; main()"]
    STARTED.append(
        subprocess.Popen(
            [*program, "run", *FROZEN, "data.root=photos.npz"],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)),  # noqa: PLW1509
        )
    )
    outcome = finish(STARTED[-1])
    assert outcome.status == 0, outcome.err
    assert len([path for path in Path("runs/cache/features").rglob("*") if not path.suffix]) > 1024
