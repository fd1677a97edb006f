"""ImageNet's scale, on made-up files in OpenOOD's layout: `python -m experiments.timing.imagenet`."""

import argparse
import multiprocessing
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from experiments import commands
from experiments.commands import heading, row
from experiments.timing.contenders import settings_for
from experiments.timing.prediction import write_photos
from oodlo.data.files.on_demand import unopened_files
from oodlo.data.images import Preparation, Shape
from oodlo.features.feature_store import FeatureStore
from oodlo.networks import SmallCNN
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.steps.ensembles import encoder_of, read_options
from oodlo.system.compute import choose_compute
from oodlo.system.devices import choose_device
from oodlo.system.machine import core_count, keep_freed_memory

OOD_LISTS = ["val_openimage_o", "test_ssb_hard", "test_ninco", "test_inaturalist", "test_textures", "test_openimage_o"]
TINY_BACKBONE = ["model=timm", "model.architecture=test_resnet", "model.weights=null", "trunk=frozen"]
BATCH = 32


def write_benchmark(root: Path, name: str, classes: int, training: int, others: int) -> None:
    """`training` and `others` count the images in the training list and in each other one.

    Each class has a colour. After its first five training photos, the rest are hard links to those.
    """
    random = np.random.default_rng(0)
    colours = random.integers(0, 200, (classes + 1, 3), np.uint8)
    counts = {f"train_{name}": training} | dict.fromkeys([f"val_{name}", f"test_{name}", *OOD_LISTS], others)
    lists = root / "benchmark_imglist" / name
    lists.mkdir(parents=True)
    for part, count in counts.items():
        base = root / ("images_classic" if part == "test_textures" else "images_largescale")
        lines = []
        for at in range(count):
            label = -1 if part in OOD_LISTS else at % classes
            lines.append(f"{part}/{label}/{at}.JPEG {label}\n")
            if at < classes:
                (base / part / str(label)).mkdir(parents=True, exist_ok=True)
            if part.startswith("train") and at >= 5 * classes:
                os.link(f"{base}/{part}/{label}/{at % (5 * classes)}.JPEG", f"{base}/{part}/{label}/{at}.JPEG")
            else:
                image = Image.fromarray(colours[label] + random.integers(0, 56, (48, 64, 3), np.uint8))
                image.save(f"{base}/{part}/{label}/{at}.JPEG")
        (lists / f"{part}.txt").write_text("".join(lines))


def evaluation(scratch: Path, entries: int) -> None:
    heading("Training entries", "Detector", "First shard scored, s", "All, s", "Peak resident, GB", "Disk, GB")
    torch.save(SmallCNN(3, 1000, width=4).state_dict(), scratch / "tiny.pt")
    for count in (entries // 10, entries):
        root = scratch / str(count)
        write_benchmark(root, "imagenet", 1000, count, 1000)
        network = ["model.width=4", f"checkpoint.path={scratch}/tiny.pt", "checkpoint.mean=0", "checkpoint.deviation=1"]
        for detector in ("msp", "knn"):
            runs = root / detector
            started = time.time()
            data = ["data=openood_imagenet", f"paths.data={root}", f"paths.runs={runs}", f"paths.cache={runs}/cache"]
            cost = commands.oodlo("evaluate", *data, *network, "scoring.batch_size=32", f"detector={detector}")
            first = min(path.stat().st_mtime for path in runs.glob("cache/logits/*/" + "?" * 32)) - started
            disk = sum(path.stat().st_size for path in runs.rglob("*")) / 1e9
            row(f"{count:,}", detector, f"{first:.0f}", f"{cost.seconds:.0f}", f"{cost.resident:.2f}", f"{disk:.2f}")


def _compute_features(overrides: list[str], core: int, ready: Any, results: Any) -> None:
    os.sched_setaffinity(0, [core])
    torch.set_num_threads(1)
    keep_freed_memory()
    ensemble = plan_ensemble(settings_for(*overrides), SetLoader())
    options = replace(read_options(ensemble.settings, "auto"), compute=choose_compute(choose_device("cpu")))
    encoder = encoder_of(ensemble)
    assert encoder
    encoder.on_device(options.compute)
    store = FeatureStore(encoder, options)
    train = ensemble.dataset.train
    ready.wait()
    started = time.perf_counter()
    store.fill(train, np.arange(len(train)))
    results.put(len(train) / (time.perf_counter() - started))


def features(scratch: Path) -> None:
    heading("Workers, with a core each", "Features a second", "Equal to one worker's")
    write_benchmark(scratch / "few", "imagenet", 10, 7900, 100)
    context = multiprocessing.get_context("spawn")
    stored = []
    for count in (1, 2):
        data = ["data=openood_imagenet", f"paths.data={scratch}/few", f"paths.runs={scratch}/workers{count}"]
        overrides = [
            *data,
            f"paths.cache={scratch}/workers{count}/cache",
            *TINY_BACKBONE,
            "trainer.enable_progress_bar=false",
        ]
        ready = context.Barrier(count)
        results = context.Queue()
        cores = sorted(os.sched_getaffinity(0))[:count]
        workers = [context.Process(target=_compute_features, args=(overrides, core, ready, results)) for core in cores]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        shards = scratch.glob(f"workers{count}/cache/features/*/*/" + "?" * 32)
        stored.append({path.name: path.read_bytes() for path in shards})
        row(count, f"{min(results.get(timeout=1) for _ in workers):.0f}", stored[-1] == stored[0])


def reading(scratch: Path, rounds: int = 3) -> None:
    heading("500×375 JPEGs a second, at best", "ImageFolder", "oodlo")
    folder = scratch / "jpegs"
    write_photos(folder, 640, (500, 375))
    usual = transforms.Compose([transforms.Resize(256), transforms.CenterCrop(224), transforms.PILToTensor()])
    photos = datasets.ImageFolder(folder, usual)
    names = [os.path.relpath(path, folder) for path, _ in photos.samples]
    preparation = Preparation(Shape(224, 224, 3), crop_fraction=0.875, as_openood=True)
    files: Any = unopened_files(folder, names, preparation)[0].images
    for workers in sorted({1, core_count()}):
        loader = DataLoader(photos, BATCH, num_workers=workers, persistent_workers=True)
        rates = np.zeros((rounds, 2))
        for own in rates:
            ours = files.batches(np.arange(len(names)).reshape(-1, BATCH), workers, pinned=False)
            for at, batches in enumerate([(images for images, _ in loader), ours]):
                started = time.perf_counter()
                own[at] = sum(map(len, batches)) / (time.perf_counter() - started)
        row(f"{workers} workers", *(f"{rate:.0f}" for rate in rates.max(axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=1_281_167)
    with tempfile.TemporaryDirectory() as temporary:
        reading(Path(temporary))
        features(Path(temporary))
        evaluation(Path(temporary), parser.parse_args().entries)
