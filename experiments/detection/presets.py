"""The presets side by side: `python -m experiments.detection.presets TABLE [OVERRIDE ...]`. paths.data holds the tasks.

| TABLE | Rows |
| --- | --- |
| finetune | `preset=finetune` and `preset=photos`, and what each part of the older recipe for fine-tuning costs |
| choice | How much AUROC is lost by taking the preset that a sweep names |
| scratch | The recipes without outside weights |
| converged | The rows of `make paper SIZE=converged`, with their training loss |
| converged_signs | The same on `signs`, over three seeds |
"""

import sys
from collections.abc import Iterator, Sequence
from itertools import product
from statistics import fmean, stdev
from typing import Any

import numpy as np

from experiments.commands import evaluations, heading, row
from experiments.task_data.tasks import task
from oodlo.evaluation.table import ResultsTable
from oodlo.runner.store.folders import EvaluationFolder
from oodlo.system.files import read_arrays
from oodlo.system.machine import keep_freed_memory

SEEDS = "seed=0,1,2"
COLUMNS = ("Accuracy ↑", "AUROC ↑", "FPR@95 ↓")
NO_NOISE = "ood.test=[]"
SMALL = ["model.width=16", "trainer.check_val_every_n_epoch=5"]
FAST = ["preset=fast", "model.width=[32,128,128]", "trainer.max_epochs=8", "split=single"]
FROM_SCRATCH = {
    "fast": [*FAST, "detector=guarded"],
    "fast, msp": [*FAST, "detector=msp"],
    "plain": [*SMALL, "split=single", "detector=msp", "epoch_factor=5"],  # It costs as much as five members.
    **{preset: [*SMALL, f"preset={preset}"] for preset in ("none", "scratch")},
}
NO_FOLDS = ["forecast.enabled=false", "calibration.folds=0"]


def folder(name: str) -> list[str]:
    flip = ["data.flip=false"] if name == "signs" else []
    return ["data=folder", f"data.root=${{paths.data}}/{name}", *flip, NO_NOISE]


def withheld(source: str, known: int, unseen: int, draw: int = 0) -> list[str]:
    """A task that is made of training images alone."""
    return [*task(source, known, unseen, draw), "data.training_only=true", NO_NOISE]


def held_out_accuracy(runs: Sequence[EvaluationFolder]) -> float:
    return fmean(100 * read_arrays(run.predictions_path)["held_out_correct"].mean() for run in runs)


def training_seconds(runs: Sequence[EvaluationFolder]) -> float:
    return fmean(sum(member["seconds"] for member in (run.results() or {})["members"]) for run in runs)


def figures(evaluation: EvaluationFolder) -> list[float]:
    results: Any = evaluation.results()
    table = ResultsTable(results)
    means: list[Any] = [table.mean(table.real, key) for key in ("auroc", "fpr_at_95_tpr")]
    return [results["accuracy"], *means]


def cells(runs: Sequence[EvaluationFolder]) -> list[str]:
    return [cell(column) for column in zip(*map(figures, runs), strict=True)]


def cell(values: Sequence[float]) -> str:
    return f"{fmean(values):.1f}" + (f" ± {stdev(values):.1f}" if values[1:] else "")


def finetune(more: list[str]) -> None:
    heading("Task and preset", *COLUMNS, "Accepted")
    for name in ("signs", "eurosat"):
        for preset in ("finetune", "photos"):
            runs = evaluations([*folder(name), f"preset={preset}", SEEDS, "forecast.enabled=false", *more])
            accepted = fmean((run.results() or {})["acceptance"]["accepted"] for run in runs)
            row(f"{name}, {preset}", *cells(runs), f"{accepted:.1f}")
    heading("On withheld signs", *COLUMNS)
    for change in ([], ["recipe.learning_rate=0.001", "recipe.backbone_factor=0.1"], ["augmentation=photo"]):
        row(" ".join(change), *cells(evaluations([*withheld("signs", 25, 8), "preset=finetune", *change, *more])))


def choice(more: list[str]) -> None:
    heading("Task", "Held-out accuracy: photos", "finetune", "AUROC: photos", "finetune", "Lost")
    tasks = {name: folder(name) for name in ("signs", "eurosat")}
    for (source, known, unseen), draw in product([("signs", 25, 8), ("eurosat", 5, 2), ("cifar100", 15, 10)], (0, 1)):
        tasks[f"{source}, draw {draw}"] = withheld(source, known, unseen, draw)
    losses: list[float] = []
    for name, data in tasks.items():
        runs = evaluations([*data, SEEDS, "preset=photos,finetune", *NO_FOLDS, *more])
        accuracies = np.reshape([held_out_accuracy([run]) for run in runs], (-1, 2))  # A row for each seed.
        aurocs = np.reshape([figures(run)[1] for run in runs], (-1, 2))
        named = aurocs[np.arange(len(aurocs)), accuracies.argmax(axis=1)]
        losses.append(fmean(aurocs.max(axis=1) - named))
        row(name, *(f"{each:.1f}" for each in [*accuracies.mean(axis=0), *aurocs.mean(axis=0), losses[-1]]))
    row("Mean", "", "", "", "", f"{fmean(losses):.1f}")


def scratch(more: list[str]) -> None:
    heading("Task and preset", *COLUMNS, "Held-out accuracy", "Training, s")
    tasks = {name: [*folder(name), "data.image_size=32"] for name in ("signs", "eurosat")}
    tasks["mnist"] = [*task("mnist", 7, 3), "data.crop_padding=2", "trainer.max_epochs=20", NO_NOISE]
    for name, data in tasks.items():
        for label, recipe in FROM_SCRATCH.items():
            runs = evaluations([*data, *recipe, SEEDS, *more])
            row(f"{name}, {label}", *cells(runs), f"{held_out_accuracy(runs):.1f}", f"{training_seconds(runs):.0f}")


def converged(more: list[str], sets: Sequence[str] = ("cifar10", "tin_crop")) -> None:
    metrics = list(product(["auroc", "fpr_at_95_tpr"], sets))
    training = ("Last training loss", "Chosen epochs", "Their training loss")
    heading("Networks", "Accuracy", *(f"{name} {key}" for key, name in metrics), *training, "Mean score")
    scores = ("paper", "msp")
    rows = {
        "ablation_loss": [f"loss={loss} detector={name}" for loss in ("margin_entropy", "uniform") for name in scores],
        "main_table": [
            *(f"split=plain detector={name}" for name in scores),
            *(f"split=single detector={name}" for name in ("odin", "msp")),
        ],
    }
    for experiment, labels in rows.items():
        for label in labels:
            runs = evaluations([f"experiment={experiment}", "size=converged", *label.split(), *more])
            results: list[Any] = [run.results() for run in runs]
            members = [member for run in runs for member in training_losses(run)]
            epochs, chosen_losses, last_losses = zip(*members, strict=True)
            row(
                label,
                cell([each["accuracy"] for each in results]),
                *(cell([each["ood"][name][key] for each in results]) for key, name in metrics),
                f"{fmean(last_losses):.3f}",
                f"{min(epochs)} to {max(epochs)}",
                f"{fmean(chosen_losses):.3f}",
                f"{fmean(read_arrays(run.scores_path)['id'].mean() for run in runs):.3f}",  # With msp, the confidence.
            )


def training_losses(run: EvaluationFolder) -> Iterator[tuple[int, float, float]]:
    """Each member's chosen epoch, and its cross-entropy on its augmented training images in that and in the last."""
    results: Any = run.results()
    for at, member in enumerate(results["members"]):
        by_epoch = run.ensemble.member(at).curve("train/cross_entropy")
        yield member["chosen_epoch"], by_epoch[member["chosen_epoch"]], by_epoch[max(by_epoch)]


def converged_signs(more: list[str]) -> None:
    signs = [*folder("signs"), "data.image_size=32", "ood.test=[cifar10]", "split.seed=0,1,2"]
    converged([*signs, "model.width=16", *more], sets=("unseen", "cifar10"))


if __name__ == "__main__":
    keep_freed_memory()
    tables = {table.__name__: table for table in (finetune, choice, scratch, converged, converged_signs)}
    tables[sys.argv[1]](sys.argv[2:])
