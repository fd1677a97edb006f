"""From a finished ensemble to a calibrated bundle."""

from pathlib import Path

import numpy as np

from oodlo.detection.bundle import Manifest, check_destination, write_bundle
from oodlo.detector_settings import DetectorSettings
from oodlo.errors import OodloError
from oodlo.evaluation.fitting import fit_detector, held_out_images
from oodlo.evaluation.logits import LogitCache
from oodlo.method.conformal import check_rate
from oodlo.runs.experiment import Experiment, versions


def export(experiment: Experiment, folder: Path, tpr: float) -> None:
    """Calibrate on the validation images, which no member was trained on."""
    settings = experiment.settings
    if not isinstance(settings.detector, DetectorSettings):
        raise OodloError(
            f"detector={settings.detector.name} is pytorch-ood's, and a bundle could hold it only as a pickle. "
            "Export one of oodlo's own: paper, hybrid, msp or odin."
        )
    check_destination(folder)
    check_rate(tpr, len(experiment.split[1]))
    cache, images = LogitCache(experiment), held_out_images(experiment)
    detector = fit_detector(settings.detector, cache)
    cache.fill([images], detector.entries)
    scores = detector.scores(images)
    if not np.isfinite(scores).all():
        raise OodloError("Some calibration scores are NaN or infinite. Try scoring.precision=32.")
    manifest = Manifest(
        model=settings.model,
        classes=list(experiment.dataset.classes),
        kept=[list(classes) for classes in experiment.kept],
        left_out=[list(part) for part in experiment.parts],
        extra_outputs=settings.loss.extra_outputs,
        branch_depth=settings.trunk.branch_depth,
        image_shape=images.shape,
        detector=detector.settings,
        precision=cache.compute.precision,
        tpr=tpr,
        ensemble=experiment.folder.path.name,
        versions=versions(),
    )
    weights = [experiment.folder.member(index).weights_path for index in range(settings.member_count)]
    write_bundle(folder, manifest, weights, scores, detector.term)
