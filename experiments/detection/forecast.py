"""The forecast and `detector=auto` against what then happens: `python -m experiments.detection.forecast OVERRIDE ...`.

Give `preset=photos`, or `preset=pretrained detector=auto`. `paths.data` holds `grocery/` and `eurosat/`, each with
train/ and test/, and CIFAR-100.
"""

import argparse
import sys
from itertools import product
from statistics import fmean

import numpy as np

from experiments.commands import CONFIGS, heading, row
from experiments.task_data.tasks import task
from oodlo.config.overrides import Invocation
from oodlo.detectors import Sum
from oodlo.evaluation.cache import Shard, shards_of
from oodlo.evaluation.calibration import Calibrator, acceptance
from oodlo.evaluation.fitting import Fitted, fitted_to, scores_on
from oodlo.evaluation.forecast import FoldScores, choose_parts, fold_scores, forecast_of
from oodlo.jobs.command import run_jobs
from oodlo.machine import keep_freed_memory
from oodlo.method.results import ImageResults
from oodlo.runs.building import output_cache, trained_ensemble
from oodlo.runs.evaluation.plan import plan_evaluation
from oodlo.runs.folds import calibration_folds, forecast_folds
from oodlo.runs.loading import SetLoader

# The known and unseen classes of a task, and the draws. Draw 5 of eurosat would repeat draw 1.
SOURCES = {"eurosat": (5, 2, (0, 1, 2, 3, 4, 6, 7)), "grocery": (46, 15, range(6)), "cifar100": (15, 10, range(7))}
METRICS = {"auroc": "AUROC", "fpr_at_95_tpr": "FPR@95"}
GUARD = "typicality"
PRESET_PARTS = ("heads", "class_cosine", "blocks")


def measure(overrides: list[str]) -> dict[str, float]:
    ensemble, *_ = run_jobs(Invocation(overrides, config_dir=CONFIGS), train=True, evaluate=False).ensembles.values()
    settings = ensemble.settings
    cache = output_cache(ensemble)
    caches = [cache.for_fold(trained_ensemble(fold)) for fold in forecast_folds(ensemble)]
    folds = [fold_scores(each, fitted_to(settings.detector, each), settings.rate) for each in caches]
    detector = fitted_to(settings.detector, cache)
    assert isinstance(detector, Sum)

    def terms(shards: list[Shard]) -> dict[str, np.ndarray]:
        found = [detector.terms(cache.outputs([shard], detector.reads)) for shard in shards]
        return {name: np.concatenate([each[name] for each in found]) for name in found[0]}

    unseen = {name: each.images for name, each in plan_evaluation(ensemble, SetLoader()).sets.items()}
    test = unseen.pop("id")
    classes = np.repeat(list(unseen), list(map(len, unseen.values())))
    truth = FoldScores(terms(shards_of(test)), terms([p for each in unseen.values() for p in shards_of(each)]), classes)

    def real(parts: tuple[str, ...], key: str = "auroc") -> list[float]:
        return [each[key] for each in truth.metrics([*parts, GUARD]).values()]

    in_preset = tuple(name for name in PRESET_PARTS if name in settings.detector.options["parts"])
    chosen, forecast = choose_parts(folds, [GUARD], 2)
    fixed = forecast_of(
        [
            FoldScores({name: each.inside[name] for name in (*in_preset, GUARD)}, each.withheld, each.classes)
            for each in folds
        ]
    )
    only = settings.detector.model_copy(
        update={"parts": {name: settings.detector.options["parts"][name] for name in (*in_preset, GUARD)}}
    )
    fitted = Fitted(only, fitted_to(only, cache), None)
    tested = ImageResults(scores_on(fitted.detector, cache, shards_of(test)), labels=test.targets)
    calibration = Calibrator(cache, fitted, list(map(trained_ensemble, calibration_folds(ensemble)))).calibration(cache)
    alone = Calibrator(cache, fitted).calibration(cache)
    accepted = acceptance(calibration, settings.rate, tested, ensemble.dataset.classes, {})
    without = acceptance(alone, settings.rate, tested, ensemble.dataset.classes, {})
    assert accepted and without  # noqa: PT018
    figures = {"Accepted": accepted["accepted"], "Its distance from 95": abs(accepted["accepted"] - 95)}
    figures |= {"That distance without calibration folds": abs(without["accepted"] - 95)}
    for (label, parts, own), (key, name) in product(
        [("`auto`", chosen, forecast), ("`sum`", in_preset, fixed)], METRICS.items()
    ):
        (low, high) = own["intervals"][key]
        error = own[key] - fmean(real(parts, key))
        holds = 100 * fmean(low <= value <= high for value in real(parts, key))
        figures |= {
            f"{label}, {name}: {what}": value
            for what, value in (("error", abs(error)), ("bias", error), ("inside", holds))
        }
    each = {tuple(entry["parts"]): fmean(real(tuple(entry["parts"]))) for entry in forecast["ranking"]}
    figures |= {"`auto`, on the folds": forecast["auroc"], "`sum`, on the folds": fixed["auroc"]}
    figures |= {"`auto`": each[chosen], "The best in hindsight": max(each.values())}
    figures |= {" + ".join(parts): value for parts, value in sorted(each.items())}
    return figures | {f"{' + '.join(entry['parts'])}, on the folds": entry["auroc"] for entry in forecast["ranking"]}


def main(most_draws: int, more: list[str]) -> None:
    keep_freed_memory()
    found: dict[str, list[dict[str, float]]] = {source: [] for source in SOURCES}
    for source, (known, unseen, draws) in SOURCES.items():
        for draw in list(draws)[:most_draws]:
            found[source].append(measure([*task(source, known, unseen, draw), "ood.test=[]", *more]))
            print(source, draw, found[source][-1], file=sys.stderr, flush=True)
    groups = [*found.values(), [each for tasks in found.values() for each in tasks]]
    heading("Mean over the tasks", *found, "All")
    for key in groups[0][0]:
        row(key, *(f"{fmean(each[key] for each in tasks):.1f}" for tasks in groups))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=7, help="the most tasks to draw from each source")
    arguments, overrides = parser.parse_known_args()
    main(arguments.draws, overrides)
