"""Fit the detector that the settings name to a finished ensemble of the store."""

from collections.abc import Collection, Sequence

from oodlo import pipeline
from oodlo.detectors.building import build_detector
from oodlo.ensemble.outputs import OutputKind
from oodlo.ensemble.trained import TrainedEnsemble
from oodlo.evaluation.cache import OutputCache, Shard, shards_of
from oodlo.evaluation.fitting import Fitted, fitting_shards, held_out_shards
from oodlo.method.perturbation import CLEAN
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.evaluation.sanity import check_networks, state_assumptions, warn_of_unusual_detector
from oodlo.specs.components import targets_in
from oodlo.specs.detector import DetectorSettings, TuningSettings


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
