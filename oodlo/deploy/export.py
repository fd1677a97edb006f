"""From a trained ensemble and its fitted detector to a calibrated bundle."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import safetensors.torch
from torch import Tensor

from oodlo.data.files.near_duplicates import duplicate_radii, signatures_of
from oodlo.data.images import balanced_sample, fewer_if_large, sample
from oodlo.deploy.bundle import DETECTOR, Manifest, calibration_file, marks_of, member_file
from oodlo.deploy.onnx_file import CHECKED_IMAGES, add_onnx, check_exportable
from oodlo.deploy.writing import keep_field_calibration, writing_bundle
from oodlo.detectors.building import build_detector
from oodlo.ensemble.compute import is_native
from oodlo.ensemble.trained import TrainedEnsemble
from oodlo.errors import OodloError
from oodlo.evaluation.cache import OutputCache, scores_on
from oodlo.evaluation.calibration import Calibration, Calibrator
from oodlo.evaluation.fitting import Fitted, held_out_shards
from oodlo.method.conformal import DEFAULT_TPR, check_rate
from oodlo.specs.components import targets_in
from oodlo.specs.detector import DetectorSettings
from oodlo.used_code import used_code
from oodlo.versions import versions


@dataclass(frozen=True)
class Export:
    """A bundle that is ready to be written. `cache` and `calibration` are in its precision."""

    manifest: Manifest
    cache: OutputCache
    calibration: Calibration
    detector_state: dict[str, Tensor]
    calibration_file: tuple[str, bytes]
    as_onnx: bool

    def write(self, folder: Path) -> None:
        ensemble = self.cache.ensemble
        files = chain(_weights(ensemble, self.detector_state), [self.calibration_file])
        with writing_bundle(folder, self.manifest, files) as staging:
            if self.as_onnx:
                count = max(3, fewer_if_large(CHECKED_IMAGES, ensemble.dataset.train.shape))
                checked = ensemble.held_out_rows[sample(len(ensemble.held_out_rows), count)]
                images = np.array(ensemble.dataset.train.images[checked])
                add_onnx(staging, images, list(targets_in(self.manifest.plain())))
            keep_field_calibration(folder, staging)


def prepare_export(
    cache: OutputCache,
    fitted: Fitted,
    calibration_folds: Sequence[TrainedEnsemble] = (),
    tpr: float = DEFAULT_TPR,
    as_onnx: bool = False,
    portable: bool = True,
) -> Export:
    """Calibrate on images that are held out of training. Unless it is `portable`, only for this machine."""
    ensemble = cache.ensemble
    if as_onnx:
        check_exportable(fitted.settings)
    # Wherever the hardware lacks 16 bits, the bundle runs in float32. ONNX always does.
    needs_float32 = portable or not is_native(cache.compute.device, cache.compute.precision)
    in_float32 = cache.in_float32() if needs_float32 else cache
    caches = {each.compute.precision: each for each in (in_float32, cache)}
    calibrator = Calibrator(cache, fitted, calibration_folds)
    calibrations = {name: calibrator.calibration(each) for name, each in caches.items()}
    scores = {name: each.scores for name, each in calibrations.items()}
    if not np.isfinite(list(scores.values())).all():
        raise OodloError("Some calibration scores are NaN or infinite. Try scoring.precision=32.")
    precision = "32-true" if as_onnx else cache.compute.precision
    check_rate(tpr, len(scores[precision]))
    state = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in fitted.detector.state().items()}
    _check_state(fitted.settings, state, caches[precision], scores[precision])
    manifest = _manifest(ensemble, fitted.settings, precision, tpr)
    recognising = _training_images(ensemble, fitted.max_images) if portable and ensemble.live is None else {}
    stored = calibration_file(scores, precision, recognising)
    return Export(manifest, caches[precision], calibrations[precision], state, stored, as_onnx)


def _manifest(ensemble: TrainedEnsemble, detector: DetectorSettings, precision: str, tpr: float) -> Manifest:
    return Manifest(
        **dict(ensemble.architecture),
        classes=list(ensemble.dataset.classes),
        kept=[list(classes) for classes in ensemble.kept],
        left_out=[list(part) for part in ensemble.left_out],
        resizing=ensemble.dataset.prepared_as.changes,
        detector=detector,
        precision=precision,
        tpr=tpr,
        ensemble=ensemble.name,
        backbone=ensemble.backbone,
        versions=versions(),
        own_code=used_code(targets_in([ensemble.architecture.plain(), detector.plain()])).digests,
    )


def _weights(ensemble: TrainedEnsemble, detector_state: dict[str, Tensor]) -> Iterator[tuple[str, bytes]]:
    for index, member in enumerate(ensemble.members):
        yield member_file(index), safetensors.torch.save(member.weights())
    if detector_state:
        yield DETECTOR, safetensors.torch.save(detector_state)


def _training_images(ensemble: TrainedEnsemble, max_images: int | None) -> dict[str, np.ndarray]:
    """What lets `oodlo calibrate` recognise them."""
    train = ensemble.dataset.train
    rows = ensemble.training_rows
    known = rows[balanced_sample(train.targets[rows], max_images or len(rows))]
    patterns = signatures_of(train.images[row] for row in known)[0]
    radii = duplicate_radii(patterns, train.targets[known]).astype(np.float32)
    return {"trained_on": np.sort(marks_of(train.row_digests[rows])), "patterns": patterns, "radii": radii}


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
