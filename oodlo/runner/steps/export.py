"""`oodlo export`: a finished ensemble of the store as a bundle."""

import logging
from pathlib import Path
from typing import Any

from oodlo import pipeline
from oodlo.deploy.onnx_file import check_exportable
from oodlo.deploy.writing import check_destination, save_bundle
from oodlo.evaluation.calibration import acceptance
from oodlo.evaluation.scoring import score_images
from oodlo.metrics.conformal import check_rate
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.folds import calibration_count, calibration_folds
from oodlo.runner.steps.ensembles import output_cache, stored_ensemble
from oodlo.runner.steps.evaluate import fit_as_configured

log = logging.getLogger(__name__)


def export(ensemble: EnsemblePlan, folder: Path) -> dict[str, Any]:
    """Returns the test images' `acceptance`."""
    settings = ensemble.settings
    check_destination(folder)
    check_rate(settings.rate, calibration_count(ensemble))
    check_export(settings)
    cache = output_cache(ensemble)
    fitted = fit_as_configured(ensemble, cache)
    folds = list(map(stored_ensemble, calibration_folds(ensemble)))
    as_onnx = settings.format == "onnx"
    if as_onnx:
        check_exportable(fitted.settings)
    bundle, calibration = pipeline.calibrated_bundle(cache, fitted, folds, settings.rate, as_onnx)
    test = ensemble.dataset.test.at_most(settings.scoring.max_images)
    results = score_images(fitted.detector, cache.in_float32() if as_onnx else cache, test)
    accepted = acceptance(calibration, settings.rate, results, ensemble.dataset.classes, {})
    assert accepted
    save_bundle(bundle, folder)
    return accepted


def check_export(settings: Settings) -> None:
    """What can be said before the detector is fitted."""
    if settings.checkpoint.path:
        log.warning(
            "The threshold is set on part of the training images. If the checkpoint was trained on them, "
            "it will accept fewer new images than it should. `oodlo calibrate` sets it on new ones."
        )
    if settings.format == "onnx" and not settings.detector.tuned_keys:
        check_exportable(settings.detector)
