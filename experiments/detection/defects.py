"""The figures of docs/defects.md: `python -m experiments.detection.defects FOLDER`, where FOLDER has MVTec's layout.

With `--paint OUT` it writes the task on which settings are chosen, which holds only the folder's training images.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path
from statistics import fmean, stdev

import numpy as np
import torch
import transformers
from huggingface_hub import hf_hub_download
from PIL import Image, ImageDraw, ImageFilter

import oodlo
from experiments import commands
from experiments.commands import heading, row
from oodlo.data.files.decoding import decode_stream
from oodlo.data.files.walk import find_images
from oodlo.data.streaming import pixels_of
from oodlo.deploy.bundle import read_bundle
from oodlo.deploy.scorer import Scorer
from oodlo.system.files import read_arrays

_BACKBONE = "facebook/dinov2-small"
KINDS = ("spot", "scratch", "stain", "turned")
ROWS = {
    "`preset=inspection`": ["preset=inspection"],
    "`preset=defects`": ["preset=defects"],
}


def painted(image: Image.Image, kind: str, random: np.random.Generator) -> tuple[Image.Image, Image.Image]:
    """An image with one made-up defect, and its mask."""
    side = min(image.size)
    mask = Image.new("L", image.size)
    centre = random.uniform(0.05, 0.95, 2) * image.size
    draw = ImageDraw.Draw(mask)
    if kind == "scratch":
        steps = random.normal(0, side / 40, 2) + random.normal(0, side / 60, (8, 2))
        draw.line(list((centre + steps.cumsum(axis=0)).ravel()), 255, max(1, side // 150))
    else:
        radii = side * random.uniform(*((0.01, 0.03) if kind == "spot" else (0.06, 0.2)), 2)
        draw.ellipse([*(centre - radii), *(centre + radii)], 255)
    factor = random.uniform(*((0.6, 0.8) if kind == "stain" else (0.3, 0.6))) ** random.choice([1, 1, -1])
    other = image.point(lambda value: min(255, round(value * factor)))
    if kind == "turned":
        other = image.transpose(Image.Transpose.ROTATE_90).resize(image.size)
    soft = mask.filter(ImageFilter.GaussianBlur(side / 40 if kind == "stain" else 0.7))
    return Image.composite(other, image, soft), mask


def paint(folder: Path, out: Path) -> None:
    """The last quarter is tested on, as it is and with each kind of defect in turn. Neighbours may show one part."""
    paths = list(map(Path, find_images(folder / "train")))
    random = np.random.default_rng(0)
    for at, path in enumerate(paths):
        is_tested = at >= 0.75 * len(paths)
        good = out / ("test/good" if is_tested else "train/good")
        good.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, good)
        for kind in KINDS[at % 2 :: 2] if is_tested else ():
            images = painted(Image.open(path).convert("RGB"), kind, random)
            for part, image in zip(("test", "ground_truth"), images, strict=True):
                (out / part / kind).mkdir(parents=True, exist_ok=True)
                image.save(out / part / kind / f"{path.stem}.png")


def prediction_cost(bundle: Path, paths: list[str]) -> tuple[float, float]:
    """The CPU seconds of `predict` for an image, and their ratio to those of the backbone's pass alone."""
    scorer = Scorer(read_bundle(bundle, []), torch.device("cpu"), None)
    predictor = oodlo.Predictor(scorer)
    pixels = pixels_of(list(decode_stream(paths, scorer.preparation)))
    predictor.predict(paths[:8])
    started = time.process_time()
    scorer.outputs(pixels, []).logits()
    between = time.process_time()
    predictor.predict(paths, maps=True)
    seconds = time.process_time() - between
    return seconds / len(paths), seconds / (between - started)


def quality(folder: Path, scratch: Path) -> None:
    heading(
        folder.name, "Image AUROC", "Accepted", "Pixel AUROC", "PRO", "Seconds for an image", "In passes", "Bundle, MB"
    )
    for label, overrides in ROWS.items():
        recipe = ["data=folder", f"data.root={folder}", "ood.test=[]", "report.figures=false", *overrides]
        runs = []
        for seed in range(3):  # With one class, only the choice of held-out images is random.
            (evaluation,) = commands.evaluations([*recipe, f"data.validation_seed={seed}"])
            results = evaluation.results() or {}
            scores = read_arrays(evaluation.scores_path)
            auroc = oodlo.ood_metrics(scores.pop("id"), np.concatenate(list(scores.values())))["auroc"]
            pixels = (results["defects"] or {}).get("pixels", {})
            runs.append([auroc, results["acceptance"]["accepted"], pixels.get("auroc", 0), pixels.get("pro", 0)])
        commands.oodlo("export", *recipe, f"out={scratch}/bundle")
        seconds, passes = prediction_cost(scratch / "bundle", list(find_images(folder / "test"))[:24])
        size = sum(path.stat().st_size for path in (scratch / "bundle").iterdir()) / 1e6
        cells = (f"{fmean(each):.1f} ± {stdev(each):.1f}" if any(each) else "" for each in zip(*runs, strict=True))
        row(label, *cells, f"{seconds:.2f}", f"{passes:.2f}", f"{size:.0f}")


def write_crops(folder: Path, count: int, seed: int) -> None:
    """JPEGs of 5 megapixels, from different places of one larger image."""
    random = np.random.default_rng(seed)
    coarse = Image.fromarray(random.integers(0, 256, (400, 400, 3), dtype=np.uint8))
    whole = coarse.resize((8000, 8000), Image.Resampling.BILINEAR)
    folder.mkdir(parents=True)
    for number, (left, top) in enumerate(random.integers(0, 5000, (count, 2))):
        whole.crop((left, top, left + 2592, top + 1944)).save(folder / f"{number}.jpg")


def memory(scratch: Path, count: int = 2000) -> None:
    """On images of 5 megapixels. Three of the backbone's layers give as many patches as twelve, and far sooner."""
    heading("Training images", "Peak heap, GB", "Peak resident, GB", "Cached features, GB")
    write_crops(scratch / "tested/good", 30, seed=1)
    write_crops(scratch / "parts/good", count, seed=0)
    shallow = {"num_hidden_layers": 3, "out_features": ["stage3"], "out_indices": [3]}
    config = transformers.Dinov2Config.from_dict(transformers.Dinov2Config.get_config_dict(_BACKBONE)[0] | shallow)
    transformers.AutoModel.from_pretrained(_BACKBONE, config=config).save_pretrained(scratch / "model")
    shutil.copy(hf_hub_download(_BACKBONE, "preprocessor_config.json"), scratch / "model")
    data = ["data=folder", f"data.root={scratch}/parts", f"data.test={scratch}/tested", "ood.test=[]"]
    cost = commands.oodlo(
        "run", *data, "preset=inspection", f"model.architecture={scratch}/model", f"paths.runs={scratch}/runs"
    )
    cached = sum(path.stat().st_size for path in (scratch / "runs/cache/features").rglob("*"))
    row(count, f"{cost.heap:.2f}", f"{cost.resident:.2f}", f"{cached / 1e9:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--paint", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        if arguments.paint:
            paint(arguments.folder, arguments.paint)
        else:
            quality(arguments.folder, Path(temporary))
            memory(Path(temporary))
