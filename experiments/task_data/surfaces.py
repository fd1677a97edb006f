"""Drawn surfaces with painted defects, to choose settings on: `python -m experiments.task_data.surfaces OUT`."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from experiments.detection.defects import paint

_IMAGES = 80


def _field(random: np.random.Generator, shape: tuple[int, int], sigma: float | tuple[float, float]) -> np.ndarray:
    """Smooth noise with a standard deviation of 1."""
    field = ndimage.gaussian_filter(random.normal(size=shape), sigma, mode="wrap")
    return field / field.std()


def weave(random: np.random.Generator) -> np.ndarray:
    """A strong regular pattern, a little warped and turned."""
    shape = 640, 640
    rows, columns = np.indices(shape) + random.uniform(0, 40, (2, 1, 1))
    angle = random.normal(0, 0.03)
    down = (rows + angle * columns + 1.5 * _field(random, shape, 25)) / 4
    across = (columns - angle * rows + 1.5 * _field(random, shape, 25)) / 4
    threads = np.where(np.sin(down) * np.sin(across) > 0, np.abs(np.sin(down)), 0.6 * np.abs(np.sin(across)))
    return 60 + 120 * threads + 10 * _field(random, shape, 1) + 8 * _field(random, shape, 8)


def bar(random: np.random.Generator) -> np.ndarray:
    """Long and narrow brushed metal, with pits and a groove."""
    shape = 1260, 420
    metal = 120 + 10 * _field(random, shape, (20, 0.8)) + 7 * _field(random, shape, 1) + 9 * _field(random, shape, 30)
    metal -= 25 * (_field(random, shape, 1.5) > 2.8)
    groove = np.abs(np.arange(shape[0]) - random.normal(630, 60))[:, None] < 25
    return np.where(groove, metal / 3, metal)


def gear(random: np.random.Generator) -> np.ndarray:
    """One part on a dark ground."""
    shape = 700, 900
    rows, columns = np.indices(shape) - random.normal((350, 450), 15)[:, None, None]
    radius = np.hypot(rows, columns)
    teeth = 18 * np.tanh(3 * np.sin(18 * np.arctan2(rows, columns) + random.uniform(0, 7)))
    part = ndimage.gaussian_filter(1.0 * ((radius > 70) & (radius < 290 + teeth)), 1.2)
    metal = 150 + 9 * np.sin(radius / 2) + 8 * _field(random, shape, 1.2) + 12 * _field(random, shape, 40)
    return part * metal + (1 - part) * (45 + 4 * _field(random, shape, 2))


def main(out: Path) -> None:
    for surface in (weave, bar, gear):
        random = np.random.default_rng(0)
        good = out / f"{surface.__name__}_good"
        (good / "train").mkdir(parents=True)
        for at in range(_IMAGES):
            lit = surface(random) * random.uniform(0.85, 1.15)
            Image.fromarray(lit.clip(0, 255).astype(np.uint8)).save(good / f"train/{at:03}.png", compress_level=1)
        paint(good, out / surface.__name__)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
