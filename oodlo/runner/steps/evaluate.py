"""One evaluation of the store: fit the detector as configured, score, and write the record."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import torch

from oodlo import pipeline
from oodlo.data.roles import Role, real_and_noise
from oodlo.detectors.factory import build_detector
from oodlo.detectors.spec import DetectorSettings, TuningSettings
from oodlo.errors import DamagedFileError
from oodlo.evaluation.fitting import Fitted, fitting_shards, held_out_shards
from oodlo.evaluation.results import Evaluation, mean_figures
from oodlo.features.output_cache import OutputCache, Shard, shards_of
from oodlo.features.outputs import OutputKind
from oodlo.features.trained import TrainedEnsemble
from oodlo.method.perturbation import CLEAN
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.evaluation import (
    RESULTS_VERSION,
    EvaluationPlan,
    build_metrics,
    own_metric_digests,
    stamp,
)
from oodlo.runner.plans.folds import calibration_folds, forecast_folds
from oodlo.runner.steps.ensembles import stored_ensemble
from oodlo.runner.steps.sanity import check_networks, state_assumptions, warn_of_unusual_detector
from oodlo.runner.store.folders import FORMAT
from oodlo.runner.tracking.tracker import Tracker
from oodlo.system.components import build, targets_in
from oodlo.system.files import write_arrays, write_bytes, write_json
from oodlo.system.provenance import versions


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
    with suppress(DamagedFileError):
        _keep_earlier_metrics(record, plan.folder.results() or {})
    _store(plan, evaluation, record)
    tracker.evaluation(plan.folder, record, evaluation.scores)


def _keep_earlier_metrics(record: dict[str, Any], earlier: dict[str, Any]) -> None:
    """The user's metrics that this command does not ask for stay, as long as the scores are the same."""
    others = earlier.get("own_metrics", {}).keys() - record["own_metrics"].keys()
    if not others or earlier.get("stamp") != record["stamp"]:
        return

    def tables(results: dict[str, Any]) -> list[dict[str, Any]]:
        by_set = [own for key in ("ood", "shifted", "full_spectrum") for own in results.get(key, {}).values()]
        whole = [results.setdefault(key, {}) for key in ("classification", "mean", "mean_real", "own_metrics")]
        return [*by_set, *whole, results["config"]["metrics"]]

    for new, old in zip(tables(record), tables(earlier), strict=True):
        new |= {name: value for name, value in old.items() if name in others}


def _store(plan: EvaluationPlan, evaluation: Evaluation, record: dict[str, Any]) -> None:
    folder = plan.folder
    folder.results_path.unlink(missing_ok=True)  # Old results must never stand beside new scores.
    write_arrays(folder.scores_path, evaluation.scores)
    write_arrays(folder.predictions_path, evaluation.predictions)
    write_arrays(folder.mistakes_path, evaluation.mistakes)
    folder.histogram_path.unlink(missing_ok=True)
    if plan.ensemble.settings.report.figures:
        from oodlo.runner.report.histograms import histogram_png  # This imports matplotlib.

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
        "scoring_code": plan.code,
        "own_metrics": own_metric_digests(settings),
        "results_version": RESULTS_VERSION,
        "stamp": stamp(settings, members, plan.annotations),
        "config": settings.plain(),
    }
    real, _ = real_and_noise(plan.facts, settings.plain())
    return record | {"mean_real": mean_figures([evaluation.results["ood"][name] for name in real])}


def fit_as_configured(
    ensemble: EnsemblePlan, cache: OutputCache, forecast_folds: Sequence[TrainedEnsemble] = ()
) -> Fitted:
    settings = ensemble.settings
    state_assumptions(ensemble)
    if not settings.detector.tuned_keys:
        warn_of_unusual_detector(ensemble, settings.detector)
    fitted = pipeline.fit_detector(
        cache,
        settings.detector,
        settings.tuning,
        ensemble.validation_ood,
        forecast_folds,
        settings.rate,
        settings.scoring.max_fit_images,
    )
    if settings.detector.tuned_keys:
        warn_of_unusual_detector(ensemble, fitted.settings)
    held_out = cache.outputs(held_out_shards(cache, 1000), fitted.detector.reads, labelled=True)
    check_networks(ensemble, fitted.detector, held_out)
    return fitted


def help_to_fill(
    ensemble: EnsemblePlan, cache: OutputCache, shards: Sequence[Shard], also: Collection[OutputKind]
) -> None:
    """Share the passes that the first process needs. It alone fits the detector, which can take much memory."""
    settings = ensemble.settings
    candidates = settings.detector.candidates(settings.tuning)
    detectors = [build_detector(candidate) for candidate in candidates]
    reads = list(dict.fromkeys(kind for detector in detectors for kind in detector.reads))
    if ensemble.validation_ood and settings.detector.tuned_keys:
        cache.fill([*held_out_shards(cache), *shards_of(ensemble.validation_ood)], [CLEAN, *reads])
    # To learn which images a detector asks for, its `fit` is begun. That of a user's might do anything first.
    if all(target.startswith(("oodlo.", "pytorch_ood.")) for target in targets_in(settings.detector.plain())):
        cache.fill(fitting_shards(detectors[0], cache, settings.scoring.max_fit_images), reads)
    cache.fill(shards, [CLEAN, *certain_reads(settings.detector, settings.tuning)], also)


def certain_reads(detector: DetectorSettings, tuning: TuningSettings) -> list[OutputKind]:
    """What it reads whichever values tuning chooses."""
    if not set(detector.tuned_keys) <= set(detector.values_to_try(tuning)):
        return []
    first, *others = (build_detector(candidate).reads for candidate in detector.candidates(tuning))
    common = set(first).intersection(*others)
    return [kind for kind in first if kind in common]
