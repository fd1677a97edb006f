"""The commands that write or use a bundle: `export`, `predict` and `calibrate`."""

import logging
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from oodlo.data.root import DataRoot
from oodlo.deploy.predictions import row_format
from oodlo.errors import OodloError
from oodlo.metrics.conformal import least_accepted
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.grid import Point
from oodlo.runner.config.overrides import Invocation, override_key
from oodlo.runner.config.settings import Settings
from oodlo.runner.jobs.by_name import split_overrides, stored_points
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.report.heatmaps import MapFolder, overlay_on_file, upright_size
from oodlo.runner.tracking.wandb_runs import check_wandb, log_bundle
from oodlo.system.files import atomic_write, expanded
from oodlo.system.interruption import raise_if_interrupted
from oodlo.system.machine import use_the_free_cores
from oodlo.system.progress import progress

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from oodlo.deploy.predictions import Predictions
    from oodlo.deploy.scorer import Scorer


def export_command(invocation: Invocation) -> None:
    invocation, for_stored = split_overrides(invocation)
    composer = Composer(invocation)
    loader = SetLoader()
    points = [Point(composer.settings(), composer.overrides)]
    if points[0].settings.out is None:
        raise OodloError("`oodlo export` needs a folder to write. Add out=DIR.")
    if for_stored is not None:
        points = stored_points(composer, points, for_stored, False, loader)
    ensemble = _only([plan_ensemble(point.settings, loader) for point in points])
    settings = ensemble.settings
    assert settings.out
    ensemble.finished_members()

    uploads = settings.wandb and settings.wandb.log_bundle
    if uploads:
        check_wandb(settings)
    from oodlo.deploy.bundle import ONNX_FILE  # These import torch.
    from oodlo.runner.steps.export import export

    lines = export(ensemble, settings.out)
    print(f"Bundle: {settings.out}", *lines, sep="\n")
    if settings.format == "onnx":
        print(f"ONNX: {settings.out / ONNX_FILE}")
    if uploads:
        log_bundle(ensemble, settings.out)


def _only(ensembles: list[EnsemblePlan]) -> EnsemblePlan:
    lines = dict.fromkeys(
        f"\n  ensemble={each.folder.path.name}: seed={each.settings.seed} detector={each.settings.detector.name}"
        for each in ensembles
    )
    if len(lines) > 1:
        raise OodloError(
            f"{len(lines)} runs fit the name '{ensembles[0].settings.ensemble}' and these keys. "
            f"Name a folder, or add a seed or a detector if they differ in that:{''.join(lines)}"
        )
    return ensembles[0]


def settings_and_images(invocation: Invocation, command: str) -> tuple[Settings, Path]:
    if any(override_key(override).startswith("detector") for override in invocation.overrides):
        raise OodloError("A bundle is calibrated for one detector. Give detector settings to `oodlo export` instead.")
    settings = Composer(invocation).settings()
    if settings.bundle and settings.undo and command == "calibrate":
        return settings, Path()
    if settings.bundle is None or settings.images is None:
        raise OodloError(f"`oodlo {command}` needs bundle=DIR and images=PATH. Add them.")
    images = expanded(settings.images)
    if not images.exists():
        raise OodloError(f"images={images} does not exist. Correct the path.")
    return settings, images


def open_scorer(settings: Settings) -> "Scorer":
    from oodlo.deploy.bundle import read_bundle  # These import torch.
    from oodlo.deploy.scorer import Scorer  # These import torch.
    from oodlo.system.devices import choose_device

    assert settings.bundle
    bundle = read_bundle(settings.bundle, settings.allow, changed_code=settings.changed_code)
    precision = settings.scoring.precision
    device = choose_device(settings.trainer.accelerator, settings.trainer.devices)
    return Scorer(bundle, device, None if precision == "auto" else precision)


def predict_command(invocation: Invocation) -> None:
    settings, images = settings_and_images(invocation, "predict")
    out = settings.out
    page = None
    map_folder = settings.maps and MapFolder(settings.maps, images)
    header, rows = row_format(out.suffix if out else ".csv")
    if settings.masks and not map_folder:
        raise OodloError("masks=true writes beside the maps. Add maps=DIR.")
    if (settings.page or map_folder) and images.suffix.lower() in (".npz", ".npy"):
        raise OodloError("page=FILE and maps=DIR show image files, and not arrays. Leave them out.")
    from oodlo.deploy.predictor import Predictor  # These import torch.
    from oodlo.runner.report.flagged import FlaggedPage

    scorer = open_scorer(settings)
    if settings.page:
        page = FlaggedPage(settings.page, settings.examples, scorer)
    reading = settings.files.model_dump(include={"skip_unreadable", "list_root", "array_layout", "encoding"})
    reading["maps"] = bool(map_folder or (page and scorer.map_range))
    use_the_free_cores()
    count = flagged = skipped = 0
    with (
        atomic_write(out) if out else nullcontext(sys.stdout.buffer) as file,
        progress("Predicting", None, bool(out)) as bar,
    ):
        for batch in Predictor(scorer).stream(images, tpr=settings.tpr, batch_size=settings.scoring.batch, **reading):
            raise_if_interrupted()
            file.write((("" if count else header) + rows(batch)).encode(errors="backslashreplace"))
            for path, reason in batch.skipped:
                log.warning("Skipped %s: %s", path, reason)
            count += len(batch)
            flagged += int(batch.is_ood.sum())
            skipped += len(batch.skipped)
            bar.update(len(batch))
            if page:
                page.add(batch)
            if map_folder:
                _write_maps(map_folder, batch, scorer, settings)
    summary = f"{flagged} of {count} images are out-of-distribution."
    if skipped:
        summary += f" Skipped {skipped} unreadable images."
    if out:
        summary += f" Predictions: {out}"
    if map_folder:
        summary += f" Maps: {settings.maps}"
    if page:
        page.write()
        summary += f" Page: {settings.page}"
    print(summary, file=sys.stdout if out else sys.stderr)


def _write_maps(folder: MapFolder, batch: "Predictions", scorer: "Scorer", settings: Settings) -> None:
    from oodlo.deploy.scorer import mask_of

    assert batch.maps is not None
    assert scorer.map_range
    least = least_accepted(scorer.calibration, settings.tpr or scorer.bundle.manifest.tpr)
    for path, anomalies, is_ood in zip(batch.paths, batch.maps, batch.is_ood, strict=True):
        folder.write(path, overlay_on_file(path, anomalies, scorer.preparation, scorer.map_range))
        if settings.masks:
            marked = mask_of(anomalies, least, upright_size(path), scorer.preparation) & is_ood
            folder.write(path, marked * np.uint8(255), "mask")


def calibrate_command(invocation: Invocation) -> None:
    settings, images = settings_and_images(invocation, "calibrate")
    from oodlo.data.streaming import image_batches, pixels_of
    from oodlo.deploy.recalibration import recalibrate, undo_calibration
    from oodlo.deploy.writing import check_destination, undo_command

    assert settings.bundle
    if settings.undo:
        if not invocation.dry_run:
            undo_calibration(settings.bundle, settings.allow)
            print(f"{settings.bundle} has its previous calibration again. The same command undoes that.")
        return
    scorer = open_scorer(settings)
    if scorer.bundle.manifest.model_input:
        raise OodloError(f"{settings.bundle} takes embeddings. Fit it again, with the new ones as calibration=.")
    root = DataRoot(Path(), Path(), **dict(settings.files))
    out = settings.out or settings.bundle
    check_destination(out)
    batch_size = scorer.batch_size(settings.scoring.batch)
    batches = (pixels_of(batch) for batch, _ in image_batches(images, scorer.preparation, batch_size, root))
    recalibration = recalibrate(scorer, batches, settings.tpr or scorer.bundle.manifest.tpr)
    print(recalibration.changes())
    doubt = recalibration.doubt()
    if doubt and not settings.force:
        raise OodloError(f"Nothing was changed. {doubt}, or add force=true if they are right.")
    if not invocation.dry_run:
        recalibration.write(out)
        print(f"Bundle: {out}\nTo bring the last calibration back: {undo_command(out)}")
