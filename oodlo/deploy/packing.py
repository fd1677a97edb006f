"""From a trained ensemble and its fitted detector to a calibrated bundle."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import safetensors.torch
from torch import Tensor

from oodlo.data.files.near_duplicates import duplicate_radii, signatures_of
from oodlo.data.images import balanced_sample, cap_batch_size, sample
from oodlo.deploy.bundle import DETECTOR, Bundle, Manifest, calibration_arrays, marks_of, member_file
from oodlo.deploy.onnx_file import CHECKED_IMAGES
from oodlo.detectors.factory import build_detector
from oodlo.detectors.spec import DetectorSettings
from oodlo.errors import OodloError
from oodlo.evaluation.calibration import Calibration
from oodlo.evaluation.fitting import Fitted, held_out_shards
from oodlo.evaluation.scoring import score_images
from oodlo.features.output_cache import OutputCache
from oodlo.features.outputs import PIXEL_STATISTICS
from oodlo.features.trained import TrainedEnsemble
from oodlo.system.components import targets_in
from oodlo.system.provenance import versions
from oodlo.system.used_code import used_code


def make_bundle(
    cache: OutputCache,
    fitted: Fitted,
    calibrations: Mapping[str, Calibration],
    tpr: float,
    as_onnx: bool,
    portable: bool,
) -> Bundle:
    """In the precision of the `cache`. There is a calibration for each precision."""
    ensemble = cache.ensemble
    precision = cache.compute.precision
    scores = {name: each.scores for name, each in calibrations.items()}
    if not np.isfinite(list(scores.values())).all():
        raise OodloError("Some calibration scores are NaN or infinite. Try scoring.precision=32.")
    # A guard on frames is zero for every sound image.
    if not np.ptp(scores[precision]) and set(fitted.detector.reads) != {PIXEL_STATISTICS}:
        raise OodloError(
            f"detector={fitted.settings.name} gives every calibration image the same score, so it can tell nothing "
            "apart. With one class, choose a detector on features, such as cosine."
        )
    state = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in fitted.detector.state().items()}
    _check_state(fitted.settings, state, cache, calibrations[precision].held_out.scores)
    are_pixels = ensemble.dataset.train.images.dtype == np.uint8
    training = _training_images(ensemble, fitted.max_images) if portable and are_pixels else {}
    return Bundle(
        _manifest(ensemble, fitted.settings, calibrations[precision], precision, tpr),
        state,
        calibration_arrays(scores, precision, training),
        lambda: list(map(ensemble.classifier, range(len(ensemble.members)))),
        partial(_weights, ensemble, state),
        onnx_images=_onnx_images(ensemble) if as_onnx else None,
    )


def _onnx_images(ensemble: TrainedEnsemble) -> np.ndarray:
    count = max(3, cap_batch_size(CHECKED_IMAGES, ensemble.dataset.train.shape))
    rows = ensemble.held_out_rows[sample(len(ensemble.held_out_rows), count)]
    return np.array(ensemble.dataset.train.images[rows])


def _manifest(
    ensemble: TrainedEnsemble, detector: DetectorSettings, calibration: Calibration, precision: str, tpr: float
) -> Manifest:
    correct = calibration.images.correct
    return Manifest(
        **dict(ensemble.architecture),
        classes=list(ensemble.dataset.classes),
        kept=[list(classes) for classes in ensemble.kept],
        left_out=[list(part) for part in ensemble.left_out],
        resizing=ensemble.dataset.prepared_as.changes,
        detector=detector,
        precision=precision,
        tpr=tpr,
        accuracy=None if correct is None or len(ensemble.dataset.classes) < 2 else 100 * float(correct.mean()),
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
        again = score_images(restored, cache, cache.ensemble.dataset.train, held_out_shards(cache)[0].rows).scores
    except (AttributeError, KeyError, TypeError, IndexError) as error:
        raise OodloError(f"{fault} {type(error).__name__}: {error}") from error
    if not np.allclose(again, scores[: len(again)], rtol=0, atol=scores.std() / 1000):
        raise OodloError(fault)
