"""From a finished ensemble to a calibrated bundle."""

from pathlib import Path

from oodlo.data.spill import select
from oodlo.detection.bundle import Manifest, check_destination, write_bundle
from oodlo.detection.compute import choose_compute, choose_device
from oodlo.detection.scorer import perturbation_of, score_of
from oodlo.errors import OodloError
from oodlo.evaluation.logits import LogitCache
from oodlo.method.conformal import check_rate
from oodlo.method.scores import ensemble_score
from oodlo.runs.experiment import Experiment, versions


def export(experiment: Experiment, folder: Path, tpr: float) -> None:
    """Calibrate on the validation images, which no member was trained on."""
    settings, members, held_out = experiment.settings, experiment.finished_members(), experiment.split[1]
    check_destination(folder)
    check_rate(tpr, len(held_out))
    device = choose_device(settings.trainer.accelerator, settings.trainer.devices)
    compute = choose_compute(device, settings.scoring.precision)
    images = select(experiment.dataset.train, held_out, settings.paths.cache)
    cache, perturbation = LogitCache(experiment, members, compute), perturbation_of(settings.detector)
    cache.fill({"calibration": images}, [perturbation])
    kept, score = [member["kept"] for member in members], score_of(settings.detector)
    scores = ensemble_score(cache.read(images, perturbation), kept, score, settings.detector.temperature)
    if not scores.isfinite().all():
        raise OodloError("Some calibration scores are NaN or infinite. Try scoring.precision=32.")
    manifest = Manifest(
        model=settings.model,
        classes=list(experiment.dataset.classes),
        kept=kept,
        left_out=[list(part) for part in experiment.parts],
        extra_outputs=settings.loss.extra_outputs,
        image_shape=images.shape,
        detector=settings.detector,
        precision=compute.precision,
        tpr=tpr,
        ensemble=experiment.folder.path.name,
        versions=versions(),
    )
    weights = [experiment.folder.member(index).weights_path for index in range(len(members))]
    write_bundle(folder, manifest, weights, scores.numpy())
