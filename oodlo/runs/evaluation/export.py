"""`oodlo export`: a finished ensemble of the store as a bundle."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from oodlo.deploy.export import Export, prepare_export
from oodlo.deploy.onnx_file import check_exportable
from oodlo.deploy.writing import check_destination
from oodlo.evaluation.cache import scores_on, shards_of
from oodlo.evaluation.calibration import acceptance
from oodlo.evaluation.fitting import Fitted
from oodlo.method.conformal import check_rate
from oodlo.method.results import ImageResults
from oodlo.runs.building import output_cache, trained_ensemble
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.evaluation.fit import fit_as_configured
from oodlo.runs.folds import calibration_count, calibration_folds

log = logging.getLogger(__name__)


def export(ensemble: EnsemblePlan, folder: Path) -> dict[str, Any]:
    """Returns the test images' `acceptance`."""
    settings = ensemble.settings
    check_destination(folder)
    fitted, calibrated = fitted_for_export(ensemble)
    bundle = calibrated()
    test = ensemble.dataset.test.at_most(settings.scoring.max_images)
    results = ImageResults(scores_on(fitted.detector, bundle.cache, shards_of(test)), labels=test.targets)
    found = acceptance(bundle.calibration, settings.rate, results, ensemble.dataset.classes, {})
    assert found
    bundle.write(folder)
    return found


def fitted_for_export(ensemble: EnsemblePlan, with_forecast: bool = False) -> tuple[Fitted, Callable[..., Export]]:
    """The fitted detector, and `prepare_export` with its arguments filled in."""
    settings = ensemble.settings
    as_onnx = settings.format == "onnx"
    check_rate(settings.rate, calibration_count(ensemble))
    if settings.checkpoint.path:
        log.warning(
            "The threshold is set on part of the training images. If the checkpoint was trained on them, "
            "it will accept fewer new images than it should. `oodlo calibrate` sets it on new ones."
        )
    if as_onnx and not settings.detector.tuned_keys:
        check_exportable(settings.detector)
    cache = output_cache(ensemble)
    fitted = fit_as_configured(ensemble, cache, with_forecast)
    folds = [trained_ensemble(fold) for fold in calibration_folds(ensemble)]
    return fitted, partial(prepare_export, cache, fitted, folds, settings.rate, as_onnx)
