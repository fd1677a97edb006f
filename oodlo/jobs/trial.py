"""Train and score briefly on a device, with the real commands, and hold the scores against the CPU's."""

import csv
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from oodlo.data.images import Dataset, ImageSet
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError
from oodlo.files import read_arrays

_IMAGES, _SECONDS = 1000, 300
_LEAST_ACCURACY, _LEAST_CORRELATION = 80, 0.95
_TASK = [
    "data._target_=oodlo.jobs.trial.tinted_noise",
    "~data.unseen",
    "ood.validation=null",
    "ood.test=[uniform]",
    "split.k=2",
    "trunk.branch_depth=0",
    "recipe.batch_size=25",
    "trainer.max_epochs=3",
    "scoring.max_images=100",
    "report.figures=false",
    "logger=local",
]


def tinted_noise(root: DataRoot) -> Dataset:
    """Images of CIFAR's size in six tints, which any working device learns at once."""
    random, tints = np.random.RandomState(0), np.concatenate([np.eye(3), 1 - np.eye(3)])

    def part(count: int) -> ImageSet:
        labels = np.arange(count) % len(tints)
        colours = random.uniform(40, 100, (count, 1)) * tints[labels]
        return ImageSet((random.randint(0, 150, (count, 32, 32, 3)) + colours[:, None, None]).astype(np.uint8), labels)

    return Dataset(part(_IMAGES), part(100), list("abcdef"))


def try_device(accelerator: str, devices: int | list[int]) -> str:
    """What was found, in words. A fault is an error."""
    with tempfile.TemporaryDirectory(prefix="oodlo-check-") as scratch:
        runs = Path(scratch)
        _oodlo(runs, "run", f"trainer.accelerator={accelerator}", f"trainer.devices={devices}")
        results, scores = _evaluation(runs)
        shutil.rmtree(next(runs.glob("ensembles/*/evaluations")))
        _oodlo(runs, "evaluate", "trainer.accelerator=cpu", "scoring.precision=32")
        correlation = spearmanr(scores, _evaluation(runs)[1]).statistic
        *_, last_epoch = csv.DictReader(next(runs.glob("ensembles/*/*/history.csv")).read_text().splitlines())
    found = (
        f"It trains on {results['device']} in {results['precision']} to {results['accuracy']:.0f}% accuracy, at "
        f"{results['training_images'] / float(last_epoch['seconds']):.0f} images a second with the small network. "
        f"Its scores have a rank correlation of {correlation:.3f} with the CPU's in float32."
    )
    if not (results["accuracy"] >= _LEAST_ACCURACY and correlation >= _LEAST_CORRELATION):
        raise OodloError(f"{found} That is too low. Use trainer.precision=32 or another device, and report this.")
    return found


def _oodlo(runs: Path, *arguments: str) -> None:
    """In a process of its own, so that a crash of the driver is a finding."""
    command = [sys.executable, "-P", "-m", "oodlo", *arguments, *_TASK, "paths.runs=.", "paths.cache=cache"]
    with subprocess.Popen(command, cwd=runs, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            said = process.communicate(timeout=_SECONDS)[1]
        except subprocess.TimeoutExpired:
            process.kill()
            raise OodloError(
                f"It hangs for {_SECONDS} s. Look for other users in nvidia-smi. If only DDP hangs, "
                "try NCCL_P2P_DISABLE=1, or keep to one GPU for each member."
            ) from None
    if process.returncode:
        last = said.strip().rpartition("\n")[2] or f"status {process.returncode}"
        raise OodloError(
            f"`oodlo {' '.join(arguments)}` fails: {last} Run that command to see more, or leave this device out."
        )


def _evaluation(runs: Path) -> tuple[dict, np.ndarray]:
    (folder,) = runs.glob("ensembles/*/evaluations/*/")
    scores = np.concatenate(list(read_arrays(folder / "scores.npz").values()))
    return json.loads((folder / "results.json").read_bytes()), scores
