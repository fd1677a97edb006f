"""One evaluation of the store: its figures, and the record of how they came about."""

from collections.abc import Iterable
from dataclasses import replace

import torch

from oodlo.evaluation.cache import shards_of
from oodlo.evaluation.calibration import Calibrator
from oodlo.evaluation.evaluate import Evaluation, evaluate
from oodlo.evaluation.fitting import held_out_shards
from oodlo.evaluation.loop import Observers
from oodlo.method.perturbation import CLEAN
from oodlo.runs.building import output_cache, trained_ensemble
from oodlo.runs.evaluation.fit import certain_reads, fit_as_configured, help_to_fill
from oodlo.runs.evaluation.metrics import build_metrics, own_metric_digests, real_means
from oodlo.runs.evaluation.plan import RESULTS_VERSION, EvaluationPlan, stamp
from oodlo.runs.folds import calibration_folds
from oodlo.runs.store import FORMAT
from oodlo.runs.tracker import Tracker
from oodlo.specs.components import build
from oodlo.specs.detector import DetectorSettings
from oodlo.versions import versions


def evaluate_plan(
    plan: EvaluationPlan, tracker: Tracker, siblings: Iterable[DetectorSettings] = (), rank: int = 0
) -> Evaluation | None:
    """Score the plan's sets.

    Args:
        siblings: detectors that later jobs will try on the same sets. What they read is cached now, while
            the gradients are at hand.
        rank: the device of this process. Processes after the first only help to fill the cache.
    """
    ensemble = plan.ensemble
    settings = ensemble.settings
    members = ensemble.finished_members()
    later = [kind for each in siblings for kind in certain_reads(each, settings.tuning)]
    cache = output_cache(ensemble, rank, later)
    shards = [shard for each in plan.sets.values() for shard in shards_of(each.images)]
    shards += held_out_shards(cache, settings.scoring.max_images)
    if rank > 0:
        help_to_fill(ensemble, cache, shards, later)
        return None
    fitted = fit_as_configured(ensemble, cache, with_forecast=True)
    cache.fill(shards, [CLEAN, *fitted.detector.reads], later)

    folds = [trained_ensemble(fold) for fold in calibration_folds(ensemble)]
    calibration = Calibrator(cache, fitted, folds, settings.scoring.max_images).calibration(cache)
    watchers = build(settings.watchers, "watchers")
    observers = Observers(watchers, tracker.lightning_loggers(bool(watchers)), settings.paths.runs)
    evaluation = evaluate(cache, fitted, calibration, plan.sets, settings.rate, observers, build_metrics(settings))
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
    return replace(evaluation, results=record | {"mean_real": real_means(record)})
