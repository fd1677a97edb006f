"""Fit the detector that the settings name to a finished ensemble of the store."""

from oodlo.evaluation.cache import OutputCache
from oodlo.evaluation.fitting import Fitted, fit_detector, held_out_shards, tune_detector
from oodlo.runs.building import trained_ensemble
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.evaluation.sanity import check_networks, state_assumptions
from oodlo.runs.folds import forecast_folds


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
    if with_forecast or detector.part_choice:
        folds = [trained_ensemble(fold) for fold in forecast_folds(ensemble)]
    fitted = fit_detector(cache, detector, folds, settings.rate, max_images)
    held_out = cache.outputs(held_out_shards(cache, 1000), fitted.detector.reads, labelled=True)
    check_networks(ensemble, members, fitted.detector, held_out)
    return fitted
