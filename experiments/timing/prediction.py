"""From JPEG files to decisions with our presets, beside the usual way: `python -m experiments.timing.prediction`.

The photos are made up, unless --photos names a folder with a folder for each class.
"""

import argparse
import tempfile
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from statistics import median

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader

import oodlo
from experiments import commands
from experiments.commands import heading, row
from experiments.timing.bench import cell, ratio
from experiments.timing.race import AVX2, Contender, Tick, race
from oodlo.data.augmentation import to_float
from oodlo.data.files.walk import find_images
from oodlo.networks import EfficientNetLite0
from oodlo.networks.fusion import CPU_BATCH, fuse_bodies
from oodlo.system.compute import choose_compute
from oodlo.system.devices import choose_device
from oodlo.system.machine import keep_freed_memory

BATCH = 32
TRAINING_PHOTOS = 2000
DEFAULT_BATCH = 100  # Of `predict`.


def write_photos(folder: Path, count: int, size: tuple[int, int], classes: int = 10, seed: int = 0) -> None:
    """Smooth shapes under sensor noise, which compress about as photos do."""
    random = np.random.default_rng(seed)
    noise = random.integers(0, 12, (size[1], size[0], 1), dtype=np.uint8)
    for number in range(count):
        coarse = Image.fromarray(random.integers(0, 244, (12, 16, 3), dtype=np.uint8))
        (folder / f"class{number % classes}").mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(np.asarray(coarse.resize(size, Image.Resampling.BICUBIC)).clip(max=243) + noise)
        image.save(folder / f"class{number % classes}" / f"{number}.jpg", quality=90)


def plainly(photos: Path, batch: int, tick: Tick) -> None:
    """timm's transform in a DataLoader, its network in float32, and pytorch-ood's nearest neighbour."""
    import timm
    from pytorch_ood.detector import KNN
    from torchvision.datasets import ImageFolder

    device = choose_device()
    network = timm.create_model("tf_efficientnet_lite0", num_classes=0).eval()
    network.load_state_dict(EfficientNetLite0.default_weights(False) or {}, strict=False)  # Less the classifier.
    detector = KNN(network.to(device), k=1)
    detector.fit_features(torch.rand(TRAINING_PHOTOS, 1280), torch.zeros(TRAINING_PHOTOS, dtype=torch.long))
    images = ImageFolder(photos, timm.data.create_transform(**timm.data.resolve_model_data_config(network)))
    with torch.no_grad():
        while True:
            for inputs, _ in DataLoader(images, batch, num_workers=0 if device.type == "cpu" else 4):
                tick(len(detector.predict(inputs.to(device))))


def with_transformers(photos: Path, tick: Tick) -> None:
    """The library's image processor and DINOv2-small in float32, with no detector."""
    from transformers import AutoImageProcessor, AutoModel

    device = choose_device()
    name = "facebook/dinov2-small"
    paths = list(find_images(photos))
    processor = AutoImageProcessor.from_pretrained(name)
    network = AutoModel.from_pretrained(name, use_kernels=False)
    network.to(device)
    with torch.no_grad():
        while True:
            inputs = processor([Image.open(path).convert("RGB") for path in paths], return_tensors="pt")
            tick(len(network(**inputs.to(device)).pooler_output.cpu()))


def with_oodlo(bundle: Path, photos: Path, tick: Tick) -> None:
    """Batches are decoded ahead, so only a whole folder is a fair step."""
    keep_freed_memory()
    predictor = oodlo.load(bundle)
    while True:
        tick(len(predictor.predict(photos, batch_size=BATCH)))


def on_pixels(bundle: Path | None, tick: Tick) -> None:
    """The whole bundle on decoded images, or with None its backbone alone, rewritten in the same way."""
    keep_freed_memory()
    compute = choose_compute(choose_device())
    pixels = np.random.default_rng(0).integers(0, 256, (DEFAULT_BATCH, 224, 224, 3), np.uint8)
    if bundle:
        predictor = oodlo.load(bundle)
        while True:
            tick(len(predictor.predict(pixels)))
    body = EfficientNetLite0(3, 2, (224, 224), "bicubic").body.eval().requires_grad_(False)
    fuse_bodies(body.to(compute.device).to(memory_format=compute.memory_format), compute.dtype)
    with compute.autocast():
        while True:
            for part in torch.from_numpy(pixels).split(CPU_BATCH if compute.device.type == "cpu" else DEFAULT_BATCH):
                body(2 * to_float(part.to(compute.device)) - 1).cpu()
            tick(DEFAULT_BATCH)


def exported(preset: str, photos: Path, scratch: Path) -> Path:
    recipe = ["data=folder", f"data.root={photos}", f"preset={preset}", f"paths.runs={scratch}/runs"]
    commands.oodlo("train", *recipe)
    commands.oodlo("export", *recipe, f"out={scratch}/{preset}-bundle")
    return scratch / f"{preset}-bundle"


def linked(photos: Path, count: int, folder: Path) -> Path:
    (folder / "class").mkdir(parents=True)
    for number, path in enumerate(islice(cycle(find_images(photos)), count)):
        (folder / f"class/{number}.jpg").symlink_to(Path(path).absolute())
    return folder


def measure_photos(bundle: Path, photos: Path, rounds: int) -> None:
    heading("`preset=photos`, from files", "transformers", "oodlo", "Ratio")
    for label, limit in {"Photos": "", "The same, AVX2 only": AVX2}.items():
        pair: dict[str, Contender] = {
            f"{limit}usual": partial(with_transformers, photos),
            f"{limit}ours": partial(with_oodlo, bundle, photos),
        }
        usual, ours = race(pair, rounds, 1.5).values()
        row(label, cell(usual), cell(ours), ratio(ours, usual))


def measure(scratch: Path, photos: Path | None, bundle: Path | None, rounds: int) -> None:
    if photos is None:
        photos = scratch / "photos"
        write_photos(photos, 600, (298, 224))
    measure_photos(exported("photos", photos, scratch), linked(photos, BATCH, scratch / "few"), rounds)
    bundle = bundle or exported("pretrained", photos, scratch)
    linked(photos, 256, scratch / "some")
    write_photos(scratch / "large", 20, (4000, 3000))

    heading("`preset=pretrained`, from files", "timm and pytorch-ood", "oodlo", "Ratio")
    cases = {
        "Photos": ("", "some", BATCH),
        "The same, AVX2 only": (AVX2, "some", BATCH),
        "12 megapixels": ("", "large", 4),
    }
    for label, (limit, name, batch) in cases.items():
        pair: dict[str, Contender] = {
            f"{limit}usual": partial(plainly, scratch / name, batch),
            f"{limit}ours": partial(with_oodlo, bundle, scratch / name),
        }
        usual, ours = race(pair, rounds, 1.5).values()
        row(label, cell(usual), cell(ours), ratio(ours, usual))

    heading("Decoded images", "The backbone alone", "With heads and detector", "Added time")
    bare, whole = race(
        {"bare": partial(on_pixels, None), "whole": partial(on_pixels, bundle)}, 3 * rounds, 0.7
    ).values()
    row("224×224", cell(bare), cell(whole), f"{median(bare.ratios_to(whole)) - 1:+.0%}")

    heading("One photo", "Seconds", "Peak resident, GB")
    cost = commands.oodlo("predict", f"bundle={bundle}", f"images={scratch}/some/class/0.jpg")
    row("`oodlo predict`, with start-up", f"{cost.seconds:.1f}", f"{cost.resident:.2f}")
    (loaded,) = race({"one": partial(with_oodlo, bundle, scratch / "some/class/0.jpg")}, rounds, 0.5).values()
    row("A loaded bundle", f"{1 / loaded.rate:.3f}", f"{loaded.peak_gigabytes:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--photos", type=Path)
    parser.add_argument("--bundle", type=Path, help="one of preset=pretrained that is exported already")
    parser.add_argument("--rounds", type=int, default=3)
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), **vars(parser.parse_args()))
