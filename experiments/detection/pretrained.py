"""The tables of docs/pretrained.md: `python -m experiments.detection.pretrained FOLDER preset=NAME [OVERRIDE ...]`.

FOLDER has train/, test/, and ood/unseen/ with a folder for each unseen class. The seconds are the CPU's, for one
seed. A row does not pay for what an earlier one has computed, so the first has the backbone's passes.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np

from experiments.commands import evaluations, heading, row
from oodlo.data.files.walk import find_images
from oodlo.system.machine import keep_freed_memory

SEEDS = "seed=0,1,2"
PROBE = ["split=single", "loss=cross_entropy", "trunk.frozen.hidden=0", "trunk.frozen.stages=last"]
PROBE += ["trunk.frozen.standardise=false", "trunk.frozen.blocks=null", "recipe.learning_rate=0.003"]
RIVALS = [
    "msp",
    "energy",
    "max_logit",
    "gen",
    "mahalanobis",
    "rmds",
    "knn",
    "vim",
    "fdbd",
    "she",
    "dice",
    "nnguide",
    "react",
    "ash",
]
ROWS = {
    "The preset": ["calibration.folds=null"],
    "The heads alone": ["detector=paper", "detector.epsilon=0"],
    "`detector=blocks`": ["detector=blocks"],
    "Five plain heads, with the preset's detector": ["split=plain", "loss=cross_entropy"],
    "Five plain heads alone": ["detector=paper", "detector.epsilon=0", "split=plain", "loss=cross_entropy"],
    **{f"Linear probe, `{name}`": [*PROBE, f"detector={name}"] for name in RIVALS},
    "Linear probe, `knn` with k = 1": [*PROBE, "detector=knn", "detector.k=1"],
}


def results_of(overrides: list[str]) -> list[dict[str, Any]]:
    runs = evaluations([SEEDS, "forecast.enabled=false", "calibration.folds=0", *overrides])
    return [run.results() or {} for run in runs]


def cells(runs: list[dict[str, Any]], name: str) -> list[str]:
    figures = [
        [run["accuracy"], run["ood"][name]["auroc"], run["ood"][name]["fpr_at_95_tpr"], run["acceptance"]["accepted"]]
        for run in runs
    ]
    return [f"{fmean(values):.1f} ± {stdev(values):.1f}" for values in zip(*figures, strict=True)]


def with_outliers(folder: Path, common: list[str], scratch: Path) -> dict[str, list[str]]:
    """Every second unseen class gives the known outliers, and the others are tested on."""
    classes = sorted((folder / "ood/unseen").iterdir())
    rows = {}
    for each in classes[::2]:
        shutil.copytree(each, scratch / "others" / each.name)
    pool = np.random.RandomState(0).permutation([path for each in classes[1::2] for path in find_images(each)])
    for count in (0, 10, 100):
        known = scratch / str(count)
        known.mkdir()
        for at, path in enumerate(pool[:count]):
            shutil.copy(path, known / f"{at}{Path(path).suffix}")
        more = ["ood.from_data=false", f"ood.sets.others={scratch}/others"]
        runs = results_of([*common, *more, *([f"outliers.path={known}"] if count else [])])
        rows[f"{count} known outliers"] = cells(runs, "others")
    return rows


def main(folder: Path, *more: str) -> None:
    keep_freed_memory()
    common = ["data=folder", f"data.root={folder}", "ood.test=[]", "report.figures=false", *more]
    heading(folder.name, "Accuracy ↑", "AUROC ↑", "FPR@95 ↓", "Accepted", "Seconds")
    for label, overrides in ROWS.items():
        started = time.process_time()
        runs = results_of([*common, *overrides])
        row(label, *cells(runs, "unseen"), f"{(time.process_time() - started) / len(runs):.0f}")
    if "preset=pretrained" not in more:
        return
    with tempfile.TemporaryDirectory() as scratch:
        for label, figures in with_outliers(folder, common, Path(scratch)).items():
            row(label, *figures, "")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
