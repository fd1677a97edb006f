"""`oodlo export`: a finished ensemble of the store as a bundle."""

from pathlib import Path

from oodlo import pipeline
from oodlo.deploy.onnx_file import check_exportable
from oodlo.deploy.writing import check_destination, save_bundle
from oodlo.errors import OodloError
from oodlo.evaluation.calibration import acceptance, seems_trained_on
from oodlo.evaluation.scoring import score_images
from oodlo.features.output_cache import OutputCache, shards_of
from oodlo.metrics.conformal import check_rate
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.folds import calibration_count, calibration_folds
from oodlo.runner.report.terminal import acceptance_line, acceptance_warnings
from oodlo.runner.steps.ensembles import output_cache, stored_ensemble
from oodlo.runner.steps.evaluate import fit_as_configured


def export(ensemble: EnsemblePlan, folder: Path) -> list[str]:
    """Returns what the threshold was set on, and what it accepts of the test images, in words."""
    settings = ensemble.settings
    check_destination(folder)
    check_rate(settings.rate, calibration_count(ensemble))
    check_export(settings)
    cache = output_cache(ensemble)
    dataset = ensemble.dataset
    if ensemble.has_seen_held_out and dataset.test_is_held_out:
        _refuse_training_images(cache)
    fitted = fit_as_configured(ensemble, cache)
    folds = list(map(stored_ensemble, calibration_folds(ensemble)))
    as_onnx = settings.format == "onnx"
    if as_onnx:
        check_exportable(fitted.settings)
    bundle, calibration = pipeline.calibrated_bundle(cache, fitted, folds, settings.rate, as_onnx)
    if ensemble.has_seen_held_out or not dataset.has_test:
        save_bundle(bundle, folder)
        kind = "test" if ensemble.has_seen_held_out else "held-out"
        return [f"Calibrated on {len(calibration.scores)} {kind} images to accept {100 * settings.rate:g}%."]
    test = dataset.test.at_most(settings.scoring.max_images)
    results = score_images(fitted.detector, cache.in_float32() if as_onnx else cache, test)
    accepted = acceptance(calibration, settings.rate, results, dataset.classes, {})
    assert accepted
    save_bundle(bundle, folder)
    return [acceptance_line(accepted), *acceptance_warnings(accepted)]


def _refuse_training_images(cache: OutputCache) -> None:
    if seems_trained_on(cache.outputs(shards_of(cache.ensemble.dataset.test.at_most(1000)), labelled=True)):
        raise OodloError(
            "The checkpoint may have been trained on all of data.root, and a threshold from those images would reject "
            "many new ones. Give images that it has not seen as data.validation or data.test."
        )


def check_export(settings: Settings) -> None:
    """What can be said before the detector is fitted."""
    if settings.format == "onnx" and not settings.detector.tuned_keys:
        check_exportable(settings.detector)
