"""From a finished ensemble to a calibrated bundle."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
from torch import Tensor

from oodlo.config.components import targets_in
from oodlo.config.detector import DetectorSettings
from oodlo.data.files.near_duplicates import duplicate_radii, signatures_of
from oodlo.data.images import balanced_sample, sample
from oodlo.deploy.bundle import (
    DETECTOR,
    Manifest,
    calibration_file,
    check_destination,
    marks_of,
    member_file,
    writing_bundle,
)
from oodlo.deploy.onnx_file import CHECKED_IMAGES, add_onnx, check_exportable
from oodlo.detectors.building import build_detector
from oodlo.errors import OodloError
from oodlo.evaluation.cache import OutputCache, shards_of
from oodlo.evaluation.calibration import Calibrator, acceptance
from oodlo.evaluation.fitting import fit_detector, held_out_shards, scores_on
from oodlo.method.conformal import check_rate
from oodlo.runs.ensemble import EnsemblePlan, versions
from oodlo.runs.folds import calibration_count

log = logging.getLogger(__name__)


def export(ensemble: EnsemblePlan, folder: Path) -> dict[str, Any]:
    """Calibrate on images that are held out of training. Returns the test images' `acceptance`."""
    settings, tpr = ensemble.settings, ensemble.settings.rate
    check_destination(folder)
    check_rate(tpr, calibration_count(ensemble))
    if settings.checkpoint.path:
        log.warning(
            "The threshold is set on part of the training images. If the checkpoint was trained on them, "
            "it will accept fewer new images than it should. `oodlo calibrate` sets it on new ones."
        )
    if (as_onnx := settings.format == "onnx") and not settings.detector.tuned_keys:
        check_exportable(settings.detector)
    cache = OutputCache(ensemble)
    fitted = fit_detector(cache)
    chosen, detector = fitted.settings, fitted.detector
    if as_onnx:
        check_exportable(chosen)
    # Wherever the hardware lacks 16 bits, the bundle runs in float32. ONNX always does.
    caches = {each.compute.precision: each for each in (OutputCache(ensemble, precision="32-true"), cache)}
    calibrator = Calibrator(cache, fitted)
    calibrations = {name: calibrator.calibration(each) for name, each in caches.items()}
    cache = caches["32-true"] if as_onnx else cache
    calibration = calibrations[cache.compute.precision]
    scores = {name: each.scores for name, each in calibrations.items()}
    if not np.isfinite(list(scores.values())).all():
        raise OodloError("Some calibration scores are NaN or infinite. Try scoring.precision=32.")
    state = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in detector.state().items()}
    _check_state(chosen, state, cache, calibration.scores)
    manifest = Manifest(
        **dict(ensemble.architecture),
        classes=list(ensemble.dataset.classes),
        kept=[list(classes) for classes in ensemble.kept],
        left_out=[list(part) for part in ensemble.parts],
        resizing=ensemble.dataset.prepared_as.changes,
        detector=chosen,
        precision=cache.compute.precision,
        tpr=tpr,
        ensemble=ensemble.folder.path.name,
        backbone=ensemble.pretraining and ensemble.pretraining.provenance,
        versions=versions(),
    )
    test = ensemble.dataset.test.at_most(settings.scoring.max_images)
    found = acceptance(ensemble, calibration, {"id": scores_on(detector, cache, shards_of(test))}, test.targets)
    with writing_bundle(folder, manifest, _files(ensemble, scores, manifest.precision, state)) as staging:
        if as_onnx:
            checked = ensemble.split[1][sample(len(ensemble.split[1]), CHECKED_IMAGES)]
            add_onnx(staging, np.array(ensemble.dataset.train.images[checked]), list(targets_in(manifest.plain())))
    assert found
    return found


def _files(
    ensemble: EnsemblePlan, scores: dict[str, np.ndarray], precision: str, state: dict[str, Tensor]
) -> Iterator[tuple[str, bytes]]:
    for index in range(ensemble.settings.member_count):
        yield member_file(index), safetensors.torch.save(ensemble.folder.member(index).weights())
    if state:
        yield DETECTOR, safetensors.torch.save(state)
    train, rows = ensemble.dataset.train, ensemble.split[0]
    known = rows[balanced_sample(train.targets[rows], ensemble.settings.scoring.max_fit_images or len(rows))]
    patterns = signatures_of(train.images[row] for row in known)[0]
    radii = duplicate_radii(patterns, train.targets[known]).astype(np.float32)
    training = {"trained_on": np.sort(marks_of(train.row_digests[rows])), "patterns": patterns, "radii": radii}
    yield calibration_file(scores, precision, training)


def _check_state(settings: DetectorSettings, state: dict[str, Tensor], cache: OutputCache, scores: np.ndarray) -> None:
    """A detector that leaves something out of its state would give a bundle that is wrong in silence."""
    fault = (
        f"detector={settings.name} does not score the same after `load_state`. "
        "Have its `state` return all that `fit` learns, as tensors."
    )
    restored = build_detector(settings)
    try:
        restored.load_state(state)
        again = scores_on(restored, cache, held_out_shards(cache)[:1])
    except (AttributeError, KeyError, TypeError, IndexError) as error:
        raise OodloError(f"{fault} {type(error).__name__}: {error}") from error
    if not np.allclose(again, scores[: len(again)], rtol=0, atol=scores.std() / 1000):
        raise OodloError(fault)
