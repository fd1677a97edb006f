"""Set a bundle's threshold again, on new in-distribution images."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from oodlo.deploy.bundle import Bundle, check_destination
from oodlo.deploy.predictor import Predictor
from oodlo.errors import OodloError
from oodlo.method.conformal import check_rate

log = logging.getLogger(__name__)


def recalibrate(
    bundle: Bundle, predictor: Predictor, images: Path, out: Path, tpr: float, **reading: Any
) -> tuple[int, float]:
    """Returns the number of images that were used, and the share of them that the bundle accepted before."""
    check_destination(out)
    batches = [(each.scores, each.is_ood, marks) for each, marks in predictor._stream_with_marks(images, **reading)]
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
    bundle.write_recalibrated(out, scores[rows], tpr, predictor._compute.precision)
    return len(rows), 1 - float(flagged[rows].mean())
