"""Set a bundle's threshold again, on new in-distribution images."""

import logging
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from oodlo.data.images import ImageSet
from oodlo.deploy.bundle import ONNX_FILE, Scorer, check_destination, marks_of
from oodlo.deploy.onnx_file import CHECKED_IMAGES, add_onnx, check_exportable
from oodlo.errors import OodloError
from oodlo.method.conformal import check_rate, is_ood, p_values

log = logging.getLogger(__name__)


def recalibrate(scorer: Scorer, batches: Iterable[np.ndarray], out: Path, tpr: float) -> tuple[int, float]:
    """Returns the number of images that were used, and the share of them that the bundle accepted before."""
    check_destination(out)
    bundle, found = scorer.bundle, []
    if has_onnx := (bundle.folder / ONNX_FILE).exists():  # It holds the threshold too, so it is written again.
        check_exportable(bundle.manifest.detector)
        scorer = Scorer(bundle, scorer.compute.device, "32-true")
    examples: list[np.ndarray] = []
    for pixels in batches:
        found.append((scorer.scores_and_votes(pixels)[0], marks_of(ImageSet(pixels).row_digests)))
        examples += list(pixels[: CHECKED_IMAGES - len(examples)])
    scores, marks = map(np.concatenate, zip(*found, strict=True))
    flagged = is_ood(p_values(scores, scorer.calibration), bundle.manifest.tpr)
    trained = np.isin(marks, bundle.training_marks())
    if trained.all():
        raise OodloError("The bundle was trained on all the pictures. Give it new ones.")
    if trained.any():
        log.warning(
            "%d of the pictures were trained on, and would make the threshold too strict. They are not used.",
            trained.sum(),
        )
    rows = np.flatnonzero(~trained)[np.unique(marks[~trained], return_index=True)[1]]  # A copy says nothing new.
    check_rate(tpr, len(rows), remedy="give more pictures")
    finish = partial(add_onnx, images=np.stack(examples), allow=bundle.allow) if has_onnx else None
    bundle.write_recalibrated(out, scores[rows], tpr, scorer.compute.precision, finish)
    return len(rows), 1 - float(flagged[rows].mean())
