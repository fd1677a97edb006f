"""The forecast and `detector=auto` against what then happens: `python -m experiments.forecast paths.data=DIR`.

DIR holds `grocery/` and `eurosat/`, each with train/ and test/, and CIFAR-100.
"""

import sys
from pathlib import Path
from statistics import fmean

import numpy as np

from experiments.commands import heading, row
from oodlo.config.invocation import Invocation
from oodlo.data.loading import SetLoader
from oodlo.detectors import Sum
from oodlo.evaluation.acceptance import acceptance
from oodlo.evaluation.cache import OutputCache, Piece, pieces_of
from oodlo.evaluation.fitting import fitted_to, held_out_pieces
from oodlo.evaluation.forecast import FoldScores, choose_parts, fold_scores, forecast_of
from oodlo.evaluation.plan import plan_evaluation
from oodlo.jobs.command import run_jobs
from oodlo.machine import keep_freed_memory
from oodlo.runs.folds import folds_of

# The known and unseen classes of a task, and the number of tasks.
SOURCES = {"eurosat": (5, 2, 7), "grocery": (46, 15, 6), "cifar100": (15, 10, 7)}
GUARD, FIXED = "typicality", ("heads", "class_cosine")


def measure(overrides: list[str]) -> dict[str, float]:
    (ensemble,) = run_jobs(
        Invocation(overrides, config_dir=str(Path(__file__).parent / "conf")), train=True, evaluate=False
    ).ensembles.values()
    settings, cache = ensemble.settings, OutputCache(ensemble)
    folds = [fold_scores(each, fitted_to(settings.detector, each)) for each in map(cache.for_fold, folds_of(ensemble))]
    detector = fitted_to(settings.detector, cache)
    assert isinstance(detector, Sum)

    def terms(pieces: list[Piece]) -> dict[str, np.ndarray]:
        found = [detector.terms(cache.outputs([piece], detector.reads)) for piece in pieces]
        return {name: np.concatenate([each[name] for each in found]) for name in found[0]}

    unseen = plan_evaluation(ensemble, SetLoader()).sets
    test = unseen.pop("id")
    classes = np.repeat(list(unseen), list(map(len, unseen.values())))
    truth = FoldScores(terms(pieces_of(test)), terms([p for each in unseen.values() for p in pieces_of(each)]), classes)

    def real(parts: tuple[str, ...], key: str = "auroc") -> list[float]:
        return [each[key] for each in truth.metrics([*parts, GUARD]).values()]

    chosen, forecast = choose_parts(folds, [GUARD], 2)
    fixed = forecast_of(
        [
            FoldScores({name: each.inside[name] for name in (*FIXED, GUARD)}, each.withheld, each.classes)
            for each in folds
        ]
    )
    sums = [sum(side[name] for name in (*chosen, GUARD)) for side in (terms(held_out_pieces(cache)), truth.inside)]
    accepted = acceptance(ensemble, np.array(sums[0]), {"id": np.array(sums[1])}, test.targets)
    assert accepted
    figures = {"Accepted": accepted["accepted"]}
    for key, name in (("auroc", "AUROC"), ("fpr_at_95_tpr", "FPR@95")):
        (low, high), error = forecast["intervals"][key], forecast[key] - fmean(real(chosen, key))
        holds = 100 * fmean(low <= value <= high for value in real(chosen, key))
        figures |= {f"{name}: error": abs(error), f"{name}: bias": error, f"{name}: inside the interval": holds}
    each = {tuple(entry["parts"]): fmean(real(tuple(entry["parts"]))) for entry in forecast["ranking"]}
    figures |= {"`auto`, on the folds": forecast["auroc"], "`sum`, on the folds": fixed["auroc"]}
    figures |= {"`auto`": each[chosen], "The best in hindsight": max(each.values())}
    figures |= {" + ".join(parts): value for parts, value in sorted(each.items())}
    return figures | {f"{' + '.join(entry['parts'])}, on the folds": entry["auroc"] for entry in forecast["ranking"]}


def main(*more: str) -> None:
    keep_freed_memory()
    found: dict[str, list[dict[str, float]]] = {source: [] for source in SOURCES}
    for source, (known, unseen, count) in SOURCES.items():
        for draw in range(count):
            data = ["data=task", f"data.source={source}", f"data.known={known}", f"data.unseen={unseen}"]
            data += [f"data.draw={draw}", "ood.test=[]"]
            found[source].append(measure([*data, "preset=pretrained", "detector=auto", *more]))
            print(source, draw, found[source][-1], file=sys.stderr, flush=True)
    groups = [*found.values(), [task for tasks in found.values() for task in tasks]]
    heading("Mean over the tasks", *found, "All")
    for key in groups[0][0]:
        row(key, *(f"{fmean(task[key] for task in tasks):.1f}" for tasks in groups))


if __name__ == "__main__":
    main(*sys.argv[1:])
