"""Fit the detector that the settings name to a finished ensemble of the store."""

from collections.abc import Collection, Sequence

from oodlo.detectors.building import build_detector
from oodlo.ensemble.outputs import OutputKind
from oodlo.evaluation.cache import OutputCache, Shard, shards_of
from oodlo.evaluation.fitting import Fitted, fit_detector, fitting_shards, held_out_shards, tune_detector
from oodlo.method.perturbation import CLEAN
from oodlo.runs.building import trained_ensemble
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.evaluation.sanity import check_networks, state_assumptions, warn_of_unusual_detector
from oodlo.runs.folds import forecast_folds
from oodlo.specs.components import targets_in
from oodlo.specs.detector import DetectorSettings, TuningSettings


def fit_as_configured(ensemble: EnsemblePlan, cache: OutputCache, with_forecast: bool = False) -> Fitted:
    settings = ensemble.settings
    max_images = settings.scoring.max_fit_images
    members = ensemble.finished_members()
    state_assumptions(ensemble, members)
    detector = settings.detector
    if detector.tuned_keys:
        assert ensemble.validation_ood is not None
        detector = tune_detector(cache, detector, settings.tuning, ensemble.validation_ood, max_images)
    folds = []
    if with_forecast:
        folds = [trained_ensemble(fold) for fold in forecast_folds(ensemble)]
    warn_of_unusual_detector(ensemble, detector)
    fitted = fit_detector(cache, detector, folds, settings.rate, max_images)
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
        cache.fill([*held_out_shards(cache), *shards_of(ensemble.validation_ood)], reads)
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
