"""`oodlo.fit` itself: its arguments as overrides, and the two sources of an ensemble."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch import nn

from oodlo.cache import user_cache
from oodlo.cli.arguments import parse_command
from oodlo.cli.script import KEEP_LOGGING, as_a_guest
from oodlo.config.compose import Composer
from oodlo.config.overrides import Invocation, override_key, quoted
from oodlo.config.settings import Settings
from oodlo.data.root import DataRoot
from oodlo.deploy.bundle import Bundle
from oodlo.deploy.calibration import recalibrate
from oodlo.deploy.export import Export
from oodlo.deploy.inputs import image_batches, pixels_of
from oodlo.deploy.predictor import Origin, Predictor
from oodlo.deploy.scorer import Scorer
from oodlo.ensemble.devices import choose_device
from oodlo.errors import OodloError
from oodlo.evaluation.cache import shards_of
from oodlo.fitting.given import as_data_root
from oodlo.fitting.live import live_export
from oodlo.jobs.command import run_jobs
from oodlo.jobs.logs import log_to_console
from oodlo.report.messages import forecast_lines
from oodlo.runs.evaluation.export import fitted_for_export
from oodlo.specs.components import targets_in

log = logging.getLogger(__name__)

_LIVE_DETECTOR = "cosine"
_LIVE_KEYS = ("detector", "scoring", "tpr", "trainer", "data.validation_", "paths", "hydra")
# Besides warnings: how the data was read, and how far a long step has come.
_TALKING = ("oodlo.data.files.folder", "oodlo.progress")


def fit(
    data: Any,
    labels: Any = None,
    *,
    preset: str | None = None,
    model: nn.Module | None = None,
    detector: str | type | None = None,
    calibration: Any = None,
    tpr: float | None = None,
    forecast: bool = False,
    overrides: Sequence[str] = (),
) -> Predictor:
    """Fit and calibrate a detector. It gives the scores of `oodlo train` and `oodlo export` on the same data.

    Args:
        data: a folder or any other `data.root`, a torch Dataset of (image, label), or an array or list of images.
            Images are paths, PIL images, uint8, or floats in [0, 1]. With `model`, they are its float tensors.
        labels: a class number or name for each image, where `data` has none. Good parts alone need none.
        preset: `photos` by default. `none` is the paper's method, trained from scratch.
        model: a trained classifier, from (N, C, H, W) to logits. Nothing is trained, and it is left as it was.
        detector: a name such as `knn`, or a class of your own or of pytorch-ood. By default it is the preset's,
            and `cosine` with `model`.
        calibration: known images that nothing was trained on, to set the threshold. They need no labels.
        tpr: the share of known images to accept, 0.95 by default.
        forecast: also estimate how well a new class will be caught. It trains five more times.
        overrides: any keys of the command line, as in `["model.size=448"]`.

    Raises:
        OodloError: for bad input.
    """
    if isinstance(overrides, str):
        raise OodloError(f"overrides is a list, as in {overrides.split()}, and not one string.")
    if model is not None and (preset or forecast):
        raise OodloError("With model=, nothing is trained. Leave out `preset` and `forecast`.")
    scratch = TemporaryDirectory(prefix="oodlo-fit-")
    home = Path(scratch.name)
    chosen = [*_detector_overrides(detector), *([] if tpr is None else [f"tpr={tpr}"]), *map(str, overrides)]
    try:
        with as_a_guest():
            _log_briefly()
            if model is None:
                own = [f"preset={preset or 'photos'}", f"forecast.enabled={forecast}"]
                origin, settings = _trained(data, labels, calibration, own, chosen, home)
            else:
                origin, settings = _live(model, data, labels, calibration, chosen, home)
            return Predictor(_scorer(home / "bundle", settings, model), replace(origin, scratch=scratch))
    except BaseException:
        scratch.cleanup()
        raise


def _trained(
    data: Any, labels: Any, calibration: Any, defaults: list[str], chosen: list[str], home: Path
) -> tuple[Origin, Settings]:
    places = [f"paths.runs={quoted(home / 'runs')}", f"paths.cache={quoted(user_cache())}"]
    defaults = [*defaults, *places, "data=folder", *([] if calibration is None else ["calibration.folds=0"])]
    one_class = Composer(_invocation([*defaults, "data.root=."], chosen)).settings().files.defects
    root, has_floats = as_data_root(data, labels, home, one_class)
    try:
        plan = run_jobs(_invocation([*defaults, f"data.root={quoted(root)}"], chosen), True, False, calibration is None)
    except OodloError as error:
        if isinstance(data, str | os.PathLike):
            raise
        raise OodloError(str(error).replace(str(root), "your images")) from error
    ensemble = next(iter(plan.ensembles.values()))
    settings = ensemble.settings
    if calibration is not None:  # The held-out images set only a first threshold, so a few will do.
        ensemble = replace(ensemble, settings=settings.model_copy(update={"tpr": 0.5}))
    fitted, calibrated = fitted_for_export(ensemble, with_forecast=settings.makes_forecast)

    def write(folder: Path, portable: bool = True) -> None:
        export = calibrated(portable=portable)
        if ensemble.dataset.test_is_held_out and not portable:
            # One more picture changes the split, and the next fit is to pass only that picture.
            export.cache.prepare(shards_of(ensemble.dataset.test))
        _with_floats(export, "scaled" if has_floats else None).write(folder)

    whole: Callable[[Path], None] | None = None
    if calibration is None and settings.format != "onnx":
        write(home / "bundle", portable=False)  # The passes in float32, for other machines, can wait for `save`.
        whole = write
    else:
        write(home / "bundle")
    if calibration is not None:
        _calibrate(home / "bundle", settings, calibration)
    results = {"forecast": fitted.forecast, "classes": ensemble.dataset.classes, "config": settings.plain()}
    return Origin(fitted.forecast, forecast_lines(results) if settings.makes_forecast else (), whole), settings


def _live(
    model: nn.Module, data: Any, labels: Any, calibration: Any, chosen: list[str], home: Path
) -> tuple[Origin, Settings]:
    defaults = [f"detector={_LIVE_DETECTOR}", "scoring.precision=32", "split=single"]
    invocation = _invocation(defaults, chosen)
    keys = [override_key(each) for each in _invocation([], chosen).overrides]
    if unused := [key for key in keys if not key.startswith(_LIVE_KEYS)]:
        raise OodloError(f"With model=, nothing is trained or decoded, so {unused[0]} has no effect. Leave it out.")
    settings = Composer(invocation).settings()
    export = live_export(model, data, labels, calibration, settings, home / "cache")
    _with_floats(export, "as_given").write(home / "bundle")
    return Origin(), settings


def _with_floats(export: Export, floats: str | None) -> Export:
    return replace(export, manifest=export.manifest.model_copy(update={"floats": floats}))


def _calibrate(folder: Path, settings: Settings, images: Any) -> None:
    """As `oodlo calibrate` does."""
    scorer = _scorer(folder, settings)
    root = DataRoot(Path(), Path(), **dict(settings.files))
    floats = scorer.bundle.manifest.floats
    batches = image_batches(images, scorer.preparation, scorer.batch_size(settings.scoring.batch_size), root, floats)
    recalibration = recalibrate(scorer, (pixels_of(batch) for batch, _ in batches), settings.rate)
    if doubt := recalibration.doubt(settings.rate):
        log.warning("Warning: the calibration images are in doubt. %s.", doubt)
    recalibration.write(folder)


def _scorer(folder: Path, settings: Settings, model: nn.Module | None = None) -> Scorer:
    own_code = list(targets_in([settings.model.plain(), settings.detector.plain()]))
    device = choose_device(settings.trainer.accelerator, settings.trainer.devices)
    return Scorer(Bundle(folder, own_code, model), device, None)


def _detector_overrides(detector: str | type | None) -> list[str]:
    if detector is None:
        return []
    if isinstance(detector, type):
        module = "pytorch_ood.detector" if detector.__module__.startswith("pytorch_ood.") else detector.__module__
        detector = f"{module}.{detector.__qualname__}"
    if not isinstance(detector, str):
        raise OodloError(
            f"detector must be a name or a class, not an instance of {type(detector).__name__}. Give the class, "
            "and its options as in overrides=['+detector.k=5']."
        )
    if "." not in detector:
        return [f"detector={detector}"]
    # That one has no options of its own.
    return ["detector=max_logit", f"detector._target_={detector}", f"detector.name={detector.rpartition('.')[2]}"]


def _invocation(defaults: Sequence[str], chosen: Sequence[str]) -> Invocation:
    """What is `chosen` replaces the `defaults`."""
    try:
        invocation = parse_command("train", list(chosen))
    except SystemExit:
        raise OodloError(f"oodlo.fit cannot take the overrides {list(chosen)}. Write each as KEY=VALUE.") from None
    if invocation.multirun or invocation.dry_run or invocation.asks_hydra:
        raise OodloError("oodlo.fit makes one detector, and takes no flag but --config-dir. Use oodlo.run for sweeps.")
    given = set(map(override_key, invocation.overrides))
    kept = [each for each in defaults if override_key(each) not in given]
    return replace(invocation, overrides=[*KEEP_LOGGING, *kept, *invocation.overrides])


def _log_briefly() -> None:
    log_to_console("oodlo")
    (handler,) = logging.getLogger("oodlo").handlers
    handler.addFilter(lambda record: record.levelno >= logging.WARNING or record.name in _TALKING)
