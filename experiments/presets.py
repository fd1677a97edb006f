"""The presets side by side: `python -m experiments.presets TABLE [OVERRIDE ...]`. paths.data holds the tasks.

| TABLE | Rows |
| --- | --- |
| finetune | `preset=finetune` and `preset=photos`, and what each part of the older recipe for fine-tuning costs |
| choice | How much AUROC is lost by taking the preset that a sweep names |
| scratch | The recipes without outside weights |
| converged | The rows of `make paper SIZE=converged`, with their training loss |
"""

import csv
import sys
from collections.abc import Sequence
from itertools import product
from statistics import fmean, stdev
from typing import Any

from experiments.commands import evaluations, heading, row
from experiments.tasks import task
from oodlo.files import read_arrays
from oodlo.machine import keep_freed_memory
from oodlo.report.messages import mean_over, real_and_noise
from oodlo.runs.store import EvaluationFolder

SEEDS = "seed=0,1,2"
COLUMNS = ("Accuracy ↑", "AUROC ↑", "FPR@95 ↓")
WITHHELD = "data.training_only=true"
NO_FOLDS = ["forecast.enabled=false", "calibration.folds=0"]


def folder(name: str) -> list[str]:
    return ["data=folder", f"data.root=${{paths.data}}/{name}", *(["data.flip=false"] if name == "signs" else [])]


def figures(evaluation: EvaluationFolder) -> list[float]:
    results: Any = evaluation.results()
    real, _ = real_and_noise(results["sets"], results["config"])
    return [results["accuracy"], *(mean_over(results, real, key) for key in ("auroc", "fpr_at_95_tpr"))]


def cells(runs: Sequence[EvaluationFolder]) -> list[str]:
    columns = zip(*map(figures, runs), strict=True)
    return [f"{fmean(each):.1f}" + (f" ± {stdev(each):.1f}" if each[1:] else "") for each in columns]


def finetune(more: list[str]) -> None:
    heading("Task and preset", *COLUMNS, "Accepted")
    for name in ("signs", "eurosat"):
        for preset in ("finetune", "photos"):
            runs = evaluations([*folder(name), f"preset={preset}", SEEDS, "forecast.enabled=false", *more])
            accepted = fmean((run.results() or {})["acceptance"]["accepted"] for run in runs)
            row(f"{name}, {preset}", *cells(runs), f"{accepted:.1f}")
    heading("On withheld signs", *COLUMNS)
    for change in ([], ["recipe.learning_rate=0.001", "recipe.backbone_factor=0.1"], ["augmentation=photo"]):
        row(" ".join(change), *cells(evaluations([*task("signs", 25, 8), WITHHELD, "preset=finetune", *change, *more])))


def choice(more: list[str]) -> None:
    heading("Task", "Held-out accuracy: photos", "finetune", "AUROC: photos", "finetune", "Lost")
    tasks = {name: folder(name) for name in ("signs", "eurosat")}
    for (source, known, unseen), draw in product([("signs", 25, 8), ("eurosat", 5, 2), ("cifar100", 15, 10)], (0, 1)):
        tasks[f"{source}, draw {draw}"] = [*task(source, known, unseen, draw), WITHHELD]
    losses = []
    for name, data in tasks.items():
        runs = evaluations([*data, "preset=photos,finetune", *NO_FOLDS, *more])
        accuracies = [100 * read_arrays(run.predictions_path)["held_out_correct"].mean() for run in runs]
        aurocs = [figures(run)[1] for run in runs]
        losses.append(max(aurocs) - aurocs[accuracies.index(max(accuracies))])
        row(name, *(f"{each:.1f}" for each in [*accuracies, *aurocs, losses[-1]]))
    row("Mean", "", "", "", "", f"{fmean(losses):.1f}")


def scratch(more: list[str]) -> None:
    heading("Task and preset", *COLUMNS)
    tasks = {name: [*folder(name), "data.image_size=32"] for name in ("signs", "eurosat")}
    tasks["mnist"] = [*task("mnist", 7, 3), "data.crop_padding=2", "trainer.max_epochs=20"]
    for name, data in tasks.items():
        for preset in ("none", "recommended", "scratch"):
            common = ["model.width=16", "trainer.check_val_every_n_epoch=5", SEEDS]
            row(f"{name}, {preset}", *cells(evaluations([*data, f"preset={preset}", *common, *more])))


def converged(more: list[str]) -> None:
    heading("Networks", *COLUMNS, "Last training cross-entropy", "Chosen epochs")
    rows = {
        "ablation_loss": [
            f"loss={loss} detector={name}" for loss in ("margin_entropy", "uniform") for name in ("paper", "msp")
        ],
        "main_table": ["split=plain detector=paper", "split=plain detector=msp", "split=single detector=odin"],
    }
    for experiment, labels in rows.items():
        for label in labels:
            runs = evaluations([f"experiment={experiment}", "size=converged", *label.split(), *more])
            members = [
                (run.ensemble.member(at), each)
                for run in runs
                for at, each in enumerate((run.results() or {})["members"])
            ]
            histories = (list(csv.DictReader(member.history_path.read_text().splitlines())) for member, _ in members)
            loss = fmean(float(history[-1]["train/cross_entropy"]) for history in histories)
            epochs = [record["chosen_epoch"] for _, record in members]
            row(label, *cells(runs), f"{loss:.3f}", f"{min(epochs)} to {max(epochs)}")


if __name__ == "__main__":
    keep_freed_memory()
    tables = {table.__name__: table for table in (finetune, choice, scratch, converged)}
    tables[sys.argv[1]](["ood.test=[]", *sys.argv[2:]])
