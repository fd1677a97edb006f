"""One evaluation of the store: its figures, and the record of how they came about."""

from collections.abc import Collection
from typing import Any

import torch

from oodlo import pipeline
from oodlo.data.roles import Role, real_and_noise
from oodlo.ensemble.outputs import OutputKind
from oodlo.evaluation.cache import OutputCache, shards_of
from oodlo.evaluation.evaluate import Evaluation, mean_figures
from oodlo.evaluation.fitting import Fitted, held_out_shards
from oodlo.files import write_arrays, write_bytes, write_json
from oodlo.method.perturbation import CLEAN
from oodlo.runs.evaluation.fit import fit_as_configured, help_to_fill
from oodlo.runs.evaluation.metrics import build_metrics, own_metric_digests
from oodlo.runs.evaluation.plan import RESULTS_VERSION, EvaluationPlan, stamp
from oodlo.runs.folds import calibration_folds, forecast_folds
from oodlo.runs.store import FORMAT
from oodlo.runs.tracker import Tracker
from oodlo.runs.trained import stored_ensemble
from oodlo.specs.components import build
from oodlo.versions import versions


def evaluate_plan(
    plan: EvaluationPlan, cache: OutputCache, later: Collection[OutputKind], tracker: Tracker, rank: int = 0
) -> None:
    """Score the plan's sets, and store the results. Processes after the first only help to fill the cache.

    `later` is what the process's other detectors read. It is cached now, while the gradients are at hand.
    """
    ensemble = plan.ensemble
    settings = ensemble.settings
    shards = [shard for each in plan.sets.values() for shard in shards_of(each.images)]
    shards += held_out_shards(cache, settings.scoring.max_images)
    if rank > 0:
        help_to_fill(ensemble, cache, shards, later)
        return
    fitted = fit_as_configured(ensemble, cache, list(map(stored_ensemble, forecast_folds(ensemble))))
    cache.fill(shards, [CLEAN, *fitted.detector.reads], later)
    folds = list(map(stored_ensemble, calibration_folds(ensemble)))
    (calibration,) = pipeline.calibrate([cache], fitted, folds, settings.scoring.max_images)
    metrics = build_metrics(settings)
    evaluation = pipeline.score(cache, fitted, calibration, plan.sets, settings.rate, metrics)
    watchers = build(settings.watchers, "watchers")
    loggers = tracker.lightning_loggers(bool(watchers))
    if watchers or loggers:
        from oodlo.evaluation.observers import replay_as_test  # This imports Lightning.

        unshifted = {name: own for name, own in evaluation.images.items() if plan.sets[name].role is not Role.SHIFTED}
        replay_as_test(unshifted, metrics, watchers, loggers, settings.paths.runs)
    record = _record(plan, fitted, evaluation)
    _store(plan, evaluation, record)
    tracker.evaluation(plan.folder, record, evaluation.scores)


def _store(plan: EvaluationPlan, evaluation: Evaluation, record: dict[str, Any]) -> None:
    folder = plan.folder
    folder.results_path.unlink(missing_ok=True)  # Old results must never stand beside new scores.
    write_arrays(folder.scores_path, evaluation.scores)
    write_arrays(folder.predictions_path, evaluation.predictions)
    write_arrays(folder.mistakes_path, evaluation.mistakes)
    folder.histogram_path.unlink(missing_ok=True)
    if plan.ensemble.settings.report.figures:
        from oodlo.report.histograms import histogram_png  # This imports matplotlib.

        write_bytes(folder.histogram_path, histogram_png(record, evaluation.scores))
    write_json(folder.results_path, record)


def _record(plan: EvaluationPlan, fitted: Fitted, evaluation: Evaluation) -> dict[str, Any]:
    ensemble = plan.ensemble
    settings = ensemble.settings
    members = ensemble.finished_members()
    record = {
        "format": FORMAT,
        **evaluation.results,
        "tuned": {key: fitted.settings.options[key] for key in settings.detector.tuned_keys},
        "ensemble": ensemble.folder.path.name,
        "identity": ensemble.identity,
        "members": members,
        "changed_code": plan.changed_code,
        "threads": torch.get_num_threads(),
        "versions": versions(),
        "git": settings.git,
        "own_metrics": own_metric_digests(settings),
        "results_version": RESULTS_VERSION,
        "stamp": stamp(settings, members, plan.annotations),
        "config": settings.plain(),
    }
    real, _ = real_and_noise(plan.facts, settings.plain())
    return record | {"mean_real": mean_figures([evaluation.results["ood"][name] for name in real])}
