"""Set a bundle's threshold again, on new in-distribution images."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from oodlo.data.images import ImageSet
from oodlo.deploy.bundle import ONNX_FILE, Bundle, check_destination, marks_of
from oodlo.deploy.onnx_file import CHECKED_IMAGES, add_onnx, check_exportable
from oodlo.deploy.predictor import Predictor
from oodlo.errors import OodloError
from oodlo.method.conformal import check_rate

log = logging.getLogger(__name__)


def recalibrate(
    bundle: Bundle, predictor: Predictor, images: Path, out: Path, tpr: float, **reading: Any
) -> tuple[int, float]:
    """Returns the number of images that were used, and the share of them that the bundle accepted before."""
    check_destination(out)
    if has_onnx := (bundle.folder / ONNX_FILE).exists():  # It holds the threshold too, so it is written again.
        check_exportable(bundle.manifest.detector)
        predictor = Predictor(bundle, predictor._compute.device, "32-true")
    batches = []
    examples: list[np.ndarray] = []
    for each, pixels in predictor._stream_with_pixels(images, **reading):
        batches.append((each.scores, each.is_ood, marks_of(ImageSet(pixels).row_digests)))
        examples += list(pixels[: CHECKED_IMAGES - len(examples)])
    scores, flagged, marks = map(np.concatenate, zip(*batches, strict=True))
    trained = np.isin(marks, bundle.training_marks())
    if trained.all():
        raise OodloError(f"The bundle was trained on all the pictures in {images}. Give it new ones.")
    if trained.any():
        log.warning(
            "%d of the pictures were trained on, and would make the threshold too strict. They are not used.",
            trained.sum(),
        )
    rows = np.flatnonzero(~trained)[np.unique(marks[~trained], return_index=True)[1]]  # A copy says nothing new.
    check_rate(tpr, len(rows), remedy="give more pictures")
    finish = partial(add_onnx, images=np.stack(examples), allow=bundle.allow) if has_onnx else None
    bundle.write_recalibrated(out, scores[rows], tpr, predictor._compute.precision, finish)
    return len(rows), 1 - float(flagged[rows].mean())
