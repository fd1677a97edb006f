"""From a publisher's folder to one of the manual's tasks: `python -m experiments.task_data.datasets NAME SOURCE OUT`.

docs/data.md says what each SOURCE is. Where a task is a sample, this draws one of the same size from a fixed seed.
"""

import csv
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

Placed = Iterator[tuple[Path, str]]  # An image, and its place in the task.


def grocery(source: Path) -> Placed:
    """The publisher's splits, with every fourth class unseen."""
    for split in ("train", "test"):
        for name, label, _ in csv.reader((source / f"{split}.txt").read_text().splitlines()):
            path = source / name
            is_unseen = int(label) % 4 == 3
            if split == "test" or not is_unseen:
                yield path, f"{'ood/unseen' if is_unseen else split}/{path.parent.name}/{path.name}"


def eurosat(source: Path) -> Placed:
    for folder in sorted(path for path in source.iterdir() if path.is_dir()):
        paths = _shuffled(list(folder.glob("*.jpg")))
        is_unseen = folder.name in ("Highway", "Industrial", "Pasture")
        parts = {"ood/unseen": paths[:100]} if is_unseen else {"train": paths[:200], "test": paths[200:300]}
        yield from ((path, f"{part}/{folder.name}/{path.name}") for part, own in parts.items() for path in own)


def signs(source: Path) -> Placed:
    """The test images are the publisher's, and so show other signs than the training images."""
    rows = list(csv.DictReader((source / "GT-final_test.csv").read_text().splitlines(), delimiter=";"))
    for label in range(43):
        tested = _shuffled(
            [source / "Final_Test/Images" / row["Filename"] for row in rows if int(row["ClassId"]) == label]
        )
        training = _shuffled(list(source.glob(f"Final_Training/Images/{label:05}/*.ppm")))
        is_unseen = label in (1, 6, 14, 15, 22, 23, 28, 37, 38, 40)
        parts = {"ood/unseen": tested[:30]} if is_unseen else {"train": training[:40], "test": tested[:15]}
        yield from ((path, f"{part}/{label}/{path.stem}.png") for part, own in parts.items() for path in own)


def tiles(source: Path) -> Placed:
    """Neighbouring numbers are exposures of one tile, so the good ones are split in runs of six."""
    for folder in sorted(source.glob("MT_*")):
        kind = folder.name.removeprefix("MT_").lower()
        paths = sorted(folder.glob("Imgs/*.jpg"), key=lambda path: int(re.findall(r"\d+", path.stem)[-1]))
        if kind == "free":
            runs = np.random.RandomState(0).permutation(len(paths))
            paths = [paths[at] for at in np.argsort(runs[np.arange(len(paths)) // 6], kind="stable")]
            yield from ((path, f"train/good/{path.name}") for path in paths[:274])
            yield from ((path, f"test/good/{path.name}") for path in paths[276:376])
        for path in _shuffled(paths)[: round(0.4 * len(paths))] if kind != "free" else []:
            yield path, f"test/{kind}/{path.name}"
            yield path.with_suffix(".png"), f"ground_truth/{kind}/{path.stem}_mask.png"


def _shuffled(paths: Sequence[Path]) -> list[Path]:
    ordered = sorted(paths)
    return [ordered[at] for at in np.random.RandomState(0).permutation(len(paths))]


def main(name: str, source: Path, out: Path) -> None:
    for path, place in {task.__name__: task for task in (grocery, eurosat, signs, tiles)}[name](source):
        (out / place).parent.mkdir(parents=True, exist_ok=True)
        if name == "signs":
            Image.open(path).resize((35, 35), Image.Resampling.BILINEAR).save(out / place)
        else:
            shutil.copyfile(path, out / place)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
