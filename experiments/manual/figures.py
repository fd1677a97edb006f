"""The manual's images: `python -m experiments.manual.figures [NAME ...]`."""

import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFilter

import oodlo
from experiments import commands
from oodlo.runner.report.drawing import panels, rendered
from oodlo.runner.report.heatmaps import overlay
from oodlo.system.files import read_arrays

DOCS = Path(__file__).absolute().parents[2] / "docs"


def washer(seed: int, defect: str | None = None) -> Image.Image:
    """A drawing of a brushed metal ring."""
    random = np.random.default_rng(seed)
    x, y = random.normal(224, 5, 2)
    ring = Image.new("L", (448, 448))
    draw = ImageDraw.Draw(ring)
    draw.ellipse([x - 180, y - 180, x + 180, y + 180], 255)
    draw.ellipse([x - 70, y - 70, x + 70, y + 70], 0)
    if defect == "chip":
        draw.ellipse([x + 108, y - 146, x + 148, y - 106], 0)
    grain = random.normal(random.uniform(165, 195), 7, (448, 1)) + random.normal(0, 6, (448, 448))
    metal = Image.fromarray(grain.clip(0, 255).astype(np.uint8)).convert("RGB")
    if defect == "scratch":
        ImageDraw.Draw(metal).line([x - 140, y + 20, x - 110, y + 70, x - 60, y + 110], (110, 110, 110), 3)
    if defect == "rust":
        ImageDraw.Draw(metal).ellipse([x + 40, y + 100, x + 62, y + 118], (160, 120, 90))
    image = Image.composite(metal, Image.new("RGB", ring.size, (35, 45, 60)), ring)
    return image.filter(ImageFilter.GaussianBlur(1)).resize((224, 224))


def defects() -> Figure:
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        Path("parts/good").mkdir(parents=True)
        for seed in range(70):
            washer(seed).save(f"parts/good/{seed}.png")
        for command in ("train", "export"):
            commands.oodlo(command, "data=folder", "data.root=parts", "preset=defects", "out=bundle")
        predictor = oodlo.load("bundle")
    images = [washer(100 + at, defect) for at, defect in enumerate([None, None, "scratch", "chip", "rust"])]
    found = predictor.predict(images, maps=True)
    assert found.maps is not None and predictor.map_range  # noqa: PT018
    figure, grid = panels(2 * len(images), len(images), (1.5, 1.6))
    for at, image in enumerate(images):
        grid[at].imshow(image)
        grid[len(images) + at].imshow(overlay(np.asarray(image), found.maps[at], predictor.map_range))
        grid[len(images) + at].set_title("flagged" if found.is_ood[at] else "accepted")
    for axes in grid:
        axes.set_axis_off()
    return figure


def published() -> Figure:
    """From two evaluations of `experiment=published`, which are made unless the run store has them."""
    sets = ["ood.test=[tin_crop,isun]", "scoring.max_fit_images=10000"]
    runs = commands.evaluations(["experiment=published", "data=cifar10", "detector=msp,ash_s", *sets])
    figure, grid = panels(2, 2, (4.3, 2.3))
    for axes, run, title in zip(grid, runs, ("Maximum softmax", "ASH-S"), strict=True):
        scores = read_arrays(run.scores_path)
        if run is runs[0]:  # Most probabilities are nearly 1.
            scores = {name: -np.log10(1 - np.minimum(each, 1 - 1e-9)) for name, each in scores.items()}
        threshold = np.quantile(scores["id"], 0.05)
        low, high = np.quantile(np.concatenate([scores["id"], scores["isun"]]), [0, 0.995])
        bins = np.linspace(low, high, 60).tolist()
        axes.hist(scores["id"], bins, density=True, alpha=0.7, color="#1f6fb0", label="CIFAR-10 (known)")
        axes.hist(scores["isun"], bins, density=True, alpha=0.7, color="#e07b28", label="iSUN (OOD)")
        axes.axvline(threshold, color="0.2", linestyle="--", label="Accepts 95% of known")
        axes.set(title=f"{title} catches {np.mean(scores['isun'] < threshold):.0%} of iSUN", yticks=[])
        axes.set_xlabel("−log₁₀(1 − score)" if run is runs[0] else "Score")
    grid[1].legend(frameon=False)
    return figure


def method() -> Figure:
    figure, (axes,) = panels(1, 1, (8.6, 2.5))
    classes = ["cat", "dog", "fox", "car", "bus", "van"]
    parts = [(0, 3), (1, 5), (2, 4)]
    for member, part in enumerate(parts):
        axes.text(0, -member, f"Member {member}", ha="right", va="center")
        for number, name in enumerate(classes):
            box = {"boxstyle": "round,pad=0.5", "color": "#f6b88a" if number in part else "#bcd9f0"}
            axes.text(0.6 + 0.85 * number, -member, name, ha="center", va="center", bbox=box, family="monospace")
        axes.annotate("", (6.4, -1), (5.4, -member), arrowprops={"arrowstyle": "->", "color": "0.4"})
    axes.text(0.3, 0.75, "learns these classes", color="#1f6fb0", weight="bold")
    axes.text(2.7, 0.75, "learns to be unsure of these", color="#c55a11", weight="bold")
    axes.text(
        6.5,
        -1,
        "Their vote gives the class.\n\nTheir mean confidence is the score.\nAn unseen class leaves all unsure.",
        va="center",
    )
    axes.set(xlim=(-1.1, 10.6), ylim=(-2.5, 1.1))
    axes.set_axis_off()
    return figure


if __name__ == "__main__":
    drawings = {"defects": defects, "method": method, "published": published}
    for file in sys.argv[1:] or drawings:
        (DOCS / "figures" / f"{file}.png").write_bytes(rendered(drawings[file], ["png"])[0])
