"""The cost of `oodlo.fit` on made-up photos, beside one `predict` over them. Each size runs in a process of its own."""

import argparse
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from experiments.commands import heading, row

CLASSES = 8
ADDED = 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[400, 4000])
    options = parser.parse_args()
    heading("Photos", "fit", "predict", "In passes", "Peak memory", f"fit with {ADDED} more")
    for count in options.sizes:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            row(str(count), *process.submit(measure, count).result())


def measure(count: int) -> list[str]:
    import transformers  # Its import is no part of either call.

    from oodlo import fit

    transformers.Dinov2Model  # noqa: B018
    with TemporaryDirectory() as home:
        os.environ["OODLO_CACHE"] = f"{home}/cache"
        photos = Path(home, "photos")
        write_photos(photos, range(count))
        started = time.perf_counter()
        predictor = fit(photos)
        fitting = time.perf_counter() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

        started = time.perf_counter()
        predictor.predict(photos)
        predicting = time.perf_counter() - started

        write_photos(photos, range(count, count + ADDED))
        started = time.perf_counter()
        fit(photos)
        again = time.perf_counter() - started
    return [
        f"{fitting:.1f} s",
        f"{predicting:.1f} s",
        f"{fitting / predicting:.2f}",
        f"{peak:.1f} GB",
        f"{again:.1f} s",
    ]


def write_photos(folder: Path, numbers: range) -> None:
    """640×480 JPEG files: a class's stripes over a smooth pattern of each photo's own."""
    for number in numbers:
        label = number % CLASSES
        coarse = np.random.default_rng(number).integers(40, 215, (6, 8, 3), dtype=np.uint8)
        smooth = np.asarray(Image.fromarray(coarse).resize((640, 480), Image.Resampling.BICUBIC))
        stripes = 25 * np.sin(np.arange(480) * 0.05 * (1 + label))[:, None, None]
        (folder / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray((smooth + stripes).clip(0, 255).astype(np.uint8)).save(folder / f"{label}/{number}.jpg")


if __name__ == "__main__":
    main()
