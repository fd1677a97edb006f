"""Sets that are read from their files, OpenOOD's ImageNet benchmarks, and passes that several processes share."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import (
    SABOTEUR,
    cache_entries,
    call,
    class_images,
    ensemble_for,
    evaluated,
    finish,
    only,
    pixels,
    png,
    refused,
    results_in,
    scores_in,
    settings_for,
    start,
    succeed,
    wait_until,
    weights_in,
    write_files,
    write_images,
)
from torchvision import transforms

from experiments.timing.imagenet import TINY_BACKBONE, write_benchmark
from oodlo.data import openood_list
from oodlo.data.root import DataRoot
from oodlo.networks import SmallCNN
from oodlo.system.cache import Entry, claimed

DATA = ["data=openood_imagenet200", "files.workers=1", "report.figures=false", "trainer.precision=32"]
CHECKPOINT = [*DATA, "model.width=2", "checkpoint.path=tiny.pt", "checkpoint.mean=0", "checkpoint.deviation=1"]
HEADS = [*DATA, *TINY_BACKBONE, "model.size=32", "split.k=2", "detector.epsilon=0", "forecast.enabled=false"]
HEADS += ["trainer.max_epochs=1", "trunk.frozen.hidden=0"]
TRAINING = Path("data/images_largescale/train_imagenet200")


@pytest.fixture
def benchmark():
    write_benchmark(Path("data"), "imagenet200", classes=4, training=24, others=4)
    torch.manual_seed(0)
    torch.save(SmallCNN(3, 4, width=2).state_dict(), "tiny.pt")


def test_the_pixels_are_openoods(benchmark):
    path = "data/images_largescale/test_imagenet200/1/1.JPEG"
    Image.fromarray(pixels(12, 15, 3)).resize((500, 375)).save(path)
    dataset = ensemble_for(*CHECKPOINT).dataset
    theirs = np.asarray(transforms.CenterCrop(224)(transforms.Resize(256)(Image.open(path))))
    np.testing.assert_array_equal(dataset.test.images[1], theirs)
    assert (dataset.test.targets.tolist(), dataset.validation_rows.tolist()) == ([0, 1, 2, 3], [24, 25, 26, 27])


def test_msp_needs_no_training_image_and_knn_names_the_one_it_lacks(benchmark):
    shutil.rmtree(TRAINING)
    results, _ = evaluated(*CHECKPOINT, "detector=msp")
    assert list(results["ood"])[1:] == ["ssb_hard", "ninco", "inaturalist", "textures", "openimage_o"]
    assert results["sets"]["openimage_o_validation"]["role"] == "validation"
    assert not Path("runs/cache/images").exists()
    assert "train_imagenet200/0/0.JPEG cannot be read" in refused("evaluate", *CHECKPOINT, "detector=knn")


def test_one_missing_or_changed_file_is_noticed(benchmark):
    before, path = ensemble_for(*CHECKPOINT).dataset.train, TRAINING / "2/6.JPEG"
    shutil.copytree("data", "copy")
    assert ensemble_for(*CHECKPOINT, "paths.data=copy").dataset.train.fingerprint == before.fingerprint
    os.utime(path, (0, 0))
    after = ensemble_for(*CHECKPOINT).dataset.train
    assert after.fingerprint != before.fingerprint
    assert np.flatnonzero(after.row_digests != before.row_digests).tolist() == [6]
    path.unlink()
    assert "1 of the 24 files" in refused("evaluate", *CHECKPOINT)
    Path("data/benchmark_imglist/imagenet200/train_imagenet200.txt").write_text("")
    assert "lists no images" in refused("evaluate", *CHECKPOINT)


@pytest.mark.slow
def test_a_capped_detector_opens_only_its_sample_and_says_so(benchmark):
    knn = [*CHECKPOINT, "detector=knn", "detector.k=1"]
    assert "sees 8 training images" in succeed("evaluate", *knn, "scoring.max_fit_images=8").out
    capped = scores_in("runs")["id"]
    results, scores = evaluated(*knn, "scoring.max_fit_images=null")
    assert len(list(Path("runs").rglob("results.json"))) == 2
    assert (scores["id"] >= capped - 1e-6).all()  # More neighbours are never farther.
    assert (scores["id"] > capped + 1e-6).any()
    assert results["training_images"] == 24


@pytest.mark.slow
def test_training_from_files_resumes_to_the_weights_of_a_decoded_copy(monkeypatch):
    write_images(Path("photos"), class_images(20))
    run = ["run", "data=folder", "data.root=photos", "model=wrn_28_10", "model.depth=10", "model.width=1", SABOTEUR]
    run += ["split.k=2", "trainer.max_epochs=2", "recipe.batch_size=8", "ood.test=[]", "report.figures=false"]
    succeed(*run, "paths.runs=decoded")
    with monkeypatch.context() as patch:
        patch.setenv("SABOTAGE", "SIGTERM:6")
        assert call(*run, "files.max_decoded_gb=0").status
    assert "resumes after epoch 1" in succeed(*run, "files.max_decoded_gb=0").err
    assert weights_in("runs") == weights_in("decoded")
    assert results_in("runs")["ensemble"] == results_in("decoded")["ensemble"]
    assert not any("pixels" in Entry(path).read() for path in cache_entries("images"))


def test_work_that_another_process_holds_comes_last():
    entries = [Entry(Path(name).absolute()) for name in "abc"]
    order = claimed(entries, lambda entry: entry)
    with entries[0].lock():
        assert [next(order), next(order)] == entries[1:]
    assert list(order) == entries[:1]


def shards(runs):
    return {path.name: path.read_bytes() for path in Path(runs).glob("cache/features/*/*/" + "?" * 32)}


@pytest.fixture
def alone():
    write_benchmark(Path("data"), "imagenet200", classes=4, training=3996, others=4)
    succeed("train", *HEADS, "paths.runs=alone")
    return shards("alone")


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_killed_pass_keeps_its_shards_and_two_devices_finish_it_alike(alone):
    process = start("train", *HEADS)
    kept = wait_until(lambda: shards("runs"))
    process.send_signal(signal.SIGKILL)
    finish(process)
    assert 0 < len(kept) < len(alone)
    times = {path: path.stat().st_mtime_ns for path in Path("runs/cache").rglob(next(iter(kept)))}
    assert finish(start("train", *HEADS, "trainer.devices=2")).status == 0
    assert shards("runs") == alone
    assert only(times).stat().st_mtime_ns == only(times.values())


@pytest.mark.slow
@pytest.mark.exhaustive
def test_slurms_jobs_share_a_pass(alone, cluster):
    sweep = ["-m", "hydra/launcher=submitit_slurm", "hydra.launcher.cpus_per_task=1", "loss=uniform,margin_entropy"]
    outcome = finish(start("train", *sweep, *HEADS))
    assert "2 trained" in outcome.out, outcome.err
    assert shards("runs") == alone


@pytest.mark.slow
def test_openoods_full_spectrum_lists(benchmark):
    lists = Path("data/benchmark_imglist/imagenet200")
    for name in ("test_imagenet200_v2.txt", "test_imagenet200_c.txt", "test_imagenet200_r.txt"):
        (lists / name).write_text((lists / "test_imagenet200.txt").read_text())
    results, _ = evaluated(*CHECKPOINT, "detector=msp", "shifted=openood")
    assert [results["shifted"][name]["accuracy"] for name in ("imagenet_v2", "imagenet_r")] == [results["accuracy"]] * 2
    assert results["sets"]["imagenet_c"]["fingerprint"] != results["sets"]["imagenet_r"]["fingerprint"]
    results, _ = evaluated(*CHECKPOINT, "detector=msp", "shifted=openood", "shifted.sets.imagenet_c.crop=true")
    assert results["full_spectrum"]["ninco"]["auroc"] == pytest.approx(results["ood"]["ninco"]["auroc"])


def test_imagenet_es_joins_the_other_shifted_lists():
    sets = settings_for("data=openood_imagenet", "shifted=openood_es").shifted.sets
    files = {name: source.options["file"] for name, source in sets.items()}
    assert files == {f"imagenet_{each}": f"imagenet/test_imagenet_{each}.txt" for each in ("v2", "c", "r", "es")}


def test_imagenet_c_keeps_its_pixels():
    image = pixels(224, 224, 3)
    lists = {"benchmark_imglist/imagenet/test_imagenet_c.txt": "c/0.png 0\n"}
    write_files(Path("data"), lists | {"images_largescale/c/0.png": png(image)})
    source = settings_for("data=openood_imagenet", "shifted=openood").shifted.sets["imagenet_c"]
    found = openood_list(DataRoot(Path("data"), Path("cache")), **source.options)
    np.testing.assert_array_equal(found.images[0], image)


@pytest.mark.slow
def test_a_long_temporary_folder_does_not_stall_the_readers(tmp_path):
    folder = tmp_path / ("x" * 90)
    folder.mkdir()
    program = """
import numpy as np
from pathlib import Path
from PIL import Image
from oodlo.data.files.on_demand import unopened_files
from oodlo.data.images import Preparation, Shape
Image.new("RGB", (8, 8), "red").save("a.png")
files = unopened_files(Path(), ["a.png"], Preparation(Shape(8, 8, 3)))[0].images
print(next(files.batches([np.arange(1)], 1, False))[0, 0, 0].tolist())

import torch
from oodlo.data.readers import DatasetReader, Request
reader = DatasetReader(torch.utils.data.TensorDataset(torch.ones(2, 1, 4, 4), torch.arange(2)), "data", workers=1)
print(next(reader.batches([Request(np.arange(2))])).sum().item())
"""
    environment = os.environ | {"TMPDIR": str(folder)}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, timeout=120)
    assert printed == b"[255, 0, 0]\n32.0\n"
