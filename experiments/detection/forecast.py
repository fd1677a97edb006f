"""The forecast against what then happens: `python -m experiments.detection.forecast preset=photos OVERRIDE ...`.

`paths.data` holds `grocery/` and `eurosat/`, each with train/ and test/, and CIFAR-100.
"""

import argparse
import sys
from statistics import fmean

from experiments.commands import CONFIGS, heading, row
from experiments.task_data.tasks import task
from oodlo.evaluation.calibration import acceptance
from oodlo.evaluation.scoring import score_images
from oodlo.features.trained import TrainedEnsemble
from oodlo.metrics.definitions import ood_metrics
from oodlo.metrics.per_image import ImageResults
from oodlo.pipeline import calibrate
from oodlo.runner.config.overrides import Invocation
from oodlo.runner.jobs.command import run_jobs
from oodlo.runner.plans.evaluation import plan_evaluation
from oodlo.runner.plans.folds import calibration_folds, forecast_folds
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.steps.ensembles import output_cache, stored_ensemble
from oodlo.runner.steps.evaluate import fit_as_configured
from oodlo.system.machine import keep_freed_memory

# The known and unseen classes of a task, and the draws. Draw 5 of eurosat would repeat draw 1.
SOURCES = {"eurosat": (5, 2, (0, 1, 2, 3, 4, 6, 7)), "grocery": (46, 15, range(6)), "cifar100": (15, 10, range(7))}
METRICS = {"auroc": "AUROC", "fpr_at_95_tpr": "FPR@95"}


def measure(overrides: list[str]) -> dict[str, float]:
    ensemble, *_ = run_jobs(Invocation(overrides, config_dir=CONFIGS), train=True, evaluate=False).ensembles.values()
    settings = ensemble.settings
    cache = output_cache(ensemble)
    fitted = fit_as_configured(ensemble, cache, list(map(stored_ensemble, forecast_folds(ensemble))))
    assert fitted.forecast
    sets = plan_evaluation(ensemble, SetLoader()).sets
    scores = {name: score_images(fitted.detector, cache, each.images).scores for name, each in sets.items()}
    tested = ImageResults(scores.pop("id"), labels=sets["id"].images.targets)

    def accepted(folds: list[TrainedEnsemble]) -> float:
        (calibration,) = calibrate([cache], fitted, folds)
        return (acceptance(calibration, settings.rate, tested, ensemble.dataset.classes, {}) or {})["accepted"]

    share = accepted(list(map(stored_ensemble, calibration_folds(ensemble))))
    figures = {"Accepted": share, "Its distance from 95": abs(share - 95)}
    figures["That distance without calibration folds"] = abs(accepted([]) - 95)
    for key, name in METRICS.items():
        real = [ood_metrics(tested.scores, own)[key] for own in scores.values()]
        low, high = fitted.forecast["intervals"][key]
        bias = fitted.forecast[key] - fmean(real)
        figures[f"{name}: error"] = abs(bias)
        figures[f"{name}: bias"] = bias
        figures[f"{name}: inside"] = 100 * fmean(low <= value <= high for value in real)
    return figures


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
