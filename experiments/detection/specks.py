"""Specks far smaller than a patch, with and without tiles: `python -m experiments.detection.specks`."""

import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from PIL import Image

from experiments.commands import evaluations, heading, row

_SIDE = 1568
_SPECK = 5
_COUNTS = {"train/good": 20, "test/good": 10, "test/speck": 10}


def grainy_plate(random: np.random.Generator) -> Image.Image:
    coarse = random.normal(140, 14, (200, 200)).clip(0, 255).astype(np.uint8)
    return Image.fromarray(coarse).resize((_SIDE, _SIDE), Image.Resampling.BICUBIC)


def write_plates(root: Path) -> None:
    random = np.random.default_rng(0)
    for folder, count in _COUNTS.items():
        (root / folder).mkdir(parents=True)
        for number in range(count):
            plate = grainy_plate(random)
            if folder == "test/speck":
                top, left = random.integers(100, 1400, 2).tolist()
                plate.paste(0, (left, top, left + _SPECK, top + _SPECK))
            plate.save(root / folder / f"{number}.png", compress_level=1)


def main() -> None:
    write_plates(Path("parts"))
    heading("Tiles", "AUROC")
    recipe = ["data=folder", "data.root=parts", "preset=inspection", "ood.test=[]", "calibration.folds=0"]
    for tiles in (1, 16):
        (evaluation,) = evaluations([*recipe, f"model.tiles={tiles}"])
        results = evaluation.results() or {}
        row(tiles, f"{results['ood']['speck']['auroc']:.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        main()
