"""What whole commands cost, start-up included: sweeps, large sets, and memory. This needs Linux."""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

from PIL import Image

from experiments.commands import Cost, heading, oodlo, row
from experiments.timing.contenders import MEMBERS, score_with_pytorch_ood
from experiments.timing.prediction import write_photos
from experiments.timing.race import race
from experiments.timing.random_data import RANDOM_DATA, random_images

# Speed does not depend on the weights, so one step of training is enough.
UNTRAINED = ["trainer.max_steps=1", "trainer.limit_val_batches=0", "recipe.batch_size=4", "ood.test=[uniform]"]
# The paper's rows: six for ε, five for T, and six for the score.
SWEEPS = {
    "epsilon": {"detector.epsilon": "0,0.000313,0.000625,0.00125,0.002,0.003"},
    "temperature": {"detector.temperature": "1,10,100,1000,5000"},
    "score": {"detector.score": "softmax,entropy,softmax_entropy", "detector.temperature": "1,1000"},
}
ROWS = 17


def ensemble(folder: Path, *overrides: str) -> list[str]:
    arguments = [*RANDOM_DATA, "+data.test_images=10000", *UNTRAINED, f"paths.runs={folder}", *overrides]
    oodlo("train", *arguments)
    return arguments


def grid(folder: Path, images: int = 500) -> None:
    arguments = ensemble(folder, "model=densenet_bc", f"split.k={MEMBERS}", f"scoring.max_images={images}")
    (folder / "experiment").mkdir()
    for name, params in SWEEPS.items():
        config = json.dumps({"hydra": {"sweeper": {"params": params}}})
        (folder / "experiment" / f"{name}.yaml").write_text(f"# @package _global_\n{config}")
    sweep = ["evaluate", "-m", "--config-dir", folder, f"experiment={','.join(SWEEPS)}", *arguments]
    swept = oodlo(*sweep).seconds
    repeat = oodlo(*sweep).seconds
    single = oodlo("evaluate", *arguments, "detector.epsilon=0.001", f"paths.cache={folder}/empty").seconds
    plain = 2 * images / race({"plain": partial(score_with_pytorch_ood, "densenet_bc", 100)}, 3, 0)["plain"].rate
    heading(f"{ROWS} rows, {MEMBERS} DenseNets, {2 * images} images", "Seconds", "Share of the first")
    costs = {
        f"{ROWS} × pytorch-ood's ODIN": ROWS * plain,
        f"{ROWS} × `oodlo evaluate` with an empty cache": ROWS * single,
        "One `oodlo evaluate -m`": swept,
        "The same command again": repeat,
    }
    for name, seconds in costs.items():
        row(name, f"{seconds:.1f}", f"{seconds / (ROWS * plain):.1%}")


def scoring(folder: Path) -> None:
    small = ensemble(folder)
    wide = ensemble(folder, "model=wrn_28_10")
    _cost_heading("`oodlo evaluate`, five members")
    for images in (1_000, 10_000):
        _cost_row(f"`small`, {2 * images:,} images", oodlo("evaluate", *small, f"scoring.max_images={images}"))
    _cost_row("`wrn_28_10`, 200 images", oodlo("evaluate", *wide, "scoring.max_images=100"))


def folders(folder: Path) -> None:
    # A narrow network, so that the handling of the files is what counts.
    common = ["data=folder", *UNTRAINED, "split.k=2", "model.width=8", f"paths.runs={folder}/runs"]
    _cost_heading("32×32 PNG files")
    for count in (10_000, 100_000):
        root = folder / str(count)
        for number, image in enumerate(random_images(count, count)):
            (root / f"class{number % 10}").mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(root / f"class{number % 10}" / f"{number}.png", compress_level=1)
        _cost_row(f"Ingest {count:,}", oodlo("train", "--dry-run", *common, f"data.root={root}"))
        if not (folder / "bundle").exists():
            oodlo("train", *common, f"data.root={root}")
            oodlo("export", *common, f"data.root={root}", f"out={folder}/bundle")
        _cost_row(
            f"Predict {count:,}", oodlo("predict", f"bundle={folder}/bundle", f"images={root}", f"out={folder}/a.csv")
        )


def answers(folder: Path) -> None:
    heading("Command", "Seconds")
    finished = ["run", "trainer.max_epochs=1", f"paths.runs={folder}"]
    oodlo(*finished)
    asked = {
        "`oodlo --help`": ["--help"],
        "`oodlo status`": ["status", finished[-1]],
        "A finished `oodlo run`": finished,
    }
    for name, arguments in asked.items():
        row(name, f"{median(oodlo(*arguments).seconds for _ in range(5)):.2f}")


def busy(folder: Path) -> None:
    heading("Busy processes beside the demo", "Seconds")
    for count in (0, 1, 3):
        others = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
        try:
            row(count, f"{oodlo('run', f'paths.runs={folder}/{count}').seconds:.0f}")
        finally:
            for process in others:
                process.kill()
                process.wait()


def photos(folder: Path) -> None:
    """The photos are stored at 224 pixels. To save time, their files and the backbone's input are smaller."""
    _cost_heading("`oodlo run preset=pretrained`")
    for count in (5_000, 50_000):
        root = folder / str(count)
        write_photos(root, count, (80, 60))
        recipe = [
            "data=folder",
            f"data.root={root}",
            "data.image_size=224",
            "model.size=64",
            "preset=pretrained",
            "detector=sum",
        ]
        _cost_row(
            f"{count:,} photos",
            oodlo("run", *recipe, "forecast.enabled=false", "calibration.folds=0", f"paths.runs={folder}/runs"),
        )


def _cost_heading(title: str) -> None:
    heading(title, "Seconds", "Peak heap, GB", "Peak resident, GB")


def _cost_row(title: str, cost: Cost) -> None:
    row(title, f"{cost.seconds:.1f}", f"{cost.heap:.3f}", f"{cost.resident:.2f}")


def main() -> None:
    parts = {part.__name__: part for part in (answers, busy, grid, scoring, folders, photos)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    for name in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
