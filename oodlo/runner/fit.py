"""`oodlo.fit`: it composes its settings once, and calls the pipeline."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch import nn

from oodlo import pipeline
from oodlo.data.files.memory_layout import memory_layout
from oodlo.data.root import DataRoot
from oodlo.data.streaming import image_batches, pixels_of
from oodlo.deploy.bundle import Bundle
from oodlo.deploy.predictor import Predictor
from oodlo.deploy.recalibration import recalibrate
from oodlo.deploy.scorer import Scorer
from oodlo.errors import OodloError
from oodlo.features.output_cache import OutputCache, shards_of
from oodlo.features.trained import TrainedEnsemble
from oodlo.metrics.conformal import check_rate
from oodlo.runner.cli.arguments import parse_command
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.grid import Point
from oodlo.runner.config.overrides import Invocation, override_key, quoted
from oodlo.runner.config.settings import Settings
from oodlo.runner.fit_live import live_bundle
from oodlo.runner.jobs.command import check_validation_images, train_into_store
from oodlo.runner.jobs.logs import log_to_console
from oodlo.runner.jobs.preflight import check_components
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.folds import calibration_count, calibration_folds, forecast_folds
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.report.messages import forecast_lines
from oodlo.runner.run import preserve_global_state
from oodlo.runner.steps.ensembles import encoder_of, read_options, stored_ensemble
from oodlo.runner.steps.evaluate import fit_as_configured
from oodlo.runner.steps.export import check_export
from oodlo.runner.steps.train import train_in_memory
from oodlo.system.cache import user_cache
from oodlo.system.devices import choose_device
from oodlo.system.files import expanded

log = logging.getLogger(__name__)

_LIVE_DETECTOR = "cosine"
_LIVE_KEYS = ("detector", "scoring", "tpr", "trainer", "data.validation_", "paths", "hydra")
# Besides warnings: how the data was read, and how far a long step has come.
_TALKING = ("oodlo.data.files.folder", "oodlo.system.progress")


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

    Examples:
        >>> import oodlo, torch
        >>> images, labels = torch.rand(200, 1, 4, 4), torch.arange(200) % 2
        >>> model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(16, 2))
        >>> detector = oodlo.fit(images[:100], labels[:100], model=model, detector="msp", calibration=images[100:])
        >>> int(detector.predict(images[100:]).is_ood.sum())
        4
    """
    if isinstance(overrides, str):
        raise OodloError(f"overrides is a list, as in {overrides.split()}, and not one string.")
    if model is not None and (preset or forecast):
        raise OodloError("With model=, nothing is trained. Leave out `preset` and `forecast`.")
    chosen = [*_detector_overrides(detector), *([] if tpr is None else [f"tpr={tpr}"]), *map(str, overrides)]
    with preserve_global_state():
        _log_briefly()
        if model is not None:
            return _fit_live(model, data, labels, calibration, chosen)
        scratch = TemporaryDirectory(prefix="oodlo-fit-")
        try:
            defaults = [f"preset={preset or 'photos'}", f"forecast.enabled={forecast}"]
            return _fit_trained(data, labels, calibration, defaults, chosen, scratch)
        except BaseException:
            scratch.cleanup()
            raise


def _fit_trained(
    data: Any, labels: Any, calibration: Any, defaults: list[str], chosen: list[str], scratch: TemporaryDirectory[str]
) -> Predictor:
    """`scratch` has the decoded images, and lasts as long as the predictor may need them."""
    home = Path(scratch.name)
    is_path = isinstance(data, str | os.PathLike)
    if is_path and labels is not None:
        raise OodloError(f"{data} brings its own labels, as folders or in a table. Leave `labels` out.")
    places = {"data.root": expanded(data).absolute() if is_path else home, "paths.runs": home / "runs"}
    places["paths.cache"] = user_cache()
    defaults = [*defaults, "data=folder", *(f"{key}={quoted(path)}" for key, path in places.items())]
    settings = _settings([*defaults, *([] if calibration is None else ["calibration.folds=0"])], chosen)
    layout = None
    has_floats = False
    if not is_path:
        layout, has_floats = memory_layout(data, labels, settings.files.defects, settings.files.array_layout)
    loader = SetLoader(in_memory=layout, cache=home / "images")

    plan = plan_ensemble(settings, loader)
    settings = plan.settings
    if calibration is None:
        remedy = "give more images, or more of them as calibration images with data.validation_fraction"
        check_rate(settings.rate, calibration_count(plan), remedy)
    check_export(settings)
    trained = _trainer(plan, loader, uses_store=not settings.paths.runs.is_relative_to(home))
    cache = OutputCache(trained(plan), read_options(settings, settings.scoring.precision))
    fitted = fit_as_configured(plan, cache, list(map(trained, forecast_folds(plan))))
    folds = list(map(trained, calibration_folds(plan)))
    as_onnx = settings.format == "onnx"

    def calibrated(portable: bool = True, _alive: object = scratch) -> Bundle:
        bundle, _ = pipeline.calibrated_bundle(cache, fitted, folds, settings.rate, as_onnx, portable)
        return _with_floats(bundle, "scaled" if has_floats else None)

    # The passes in float32, for other machines, can wait for `save`.
    is_final = calibration is not None or as_onnx
    scorer = _scorer(calibrated(portable=is_final), settings)
    if calibration is not None:
        scorer.bundle = _recalibrated(scorer, settings, calibration)
    if plan.dataset.test_is_held_out and not is_final:
        # One more image changes the split, and the next fit is to pass only that image.
        cache.prepare(shards_of(plan.dataset.test))
    results = {"forecast": fitted.forecast, "classes": plan.dataset.classes, "config": settings.plain()}
    notes = forecast_lines(results) if settings.makes_forecast else ()
    return Predictor(scorer, fitted.forecast, notes, None if is_final else calibrated)


def _trainer(plan: EnsemblePlan, loader: SetLoader, uses_store: bool) -> Callable[[EnsemblePlan], TrainedEnsemble]:
    """What gives the trained ensemble of the plan, and of each of its folds."""
    settings = plan.settings
    encoder = encoder_of(plan)
    # Several devices need processes of their own, and those hand their weights over through a store.
    if uses_store or settings.trainer.device_count > 1 or settings.checkpoint.path or settings.logger.name != "local":
        train_into_store(Point(settings, []), loader)
        return partial(stored_ensemble, encoder=encoder)
    check_validation_images(plan)
    check_components([plan], encoder)
    return partial(train_in_memory, encoder=encoder)


def _fit_live(model: nn.Module, data: Any, labels: Any, calibration: Any, chosen: list[str]) -> Predictor:
    keys = map(override_key, _invocation(chosen).overrides)
    if unused := [key for key in keys if not key.startswith(_LIVE_KEYS)]:
        raise OodloError(f"With model=, nothing is trained or decoded, so {unused[0]} has no effect. Leave it out.")
    settings = _settings([f"detector={_LIVE_DETECTOR}", "scoring.precision=32", "split=single"], chosen)
    with TemporaryDirectory(prefix="oodlo-fit-") as cache:
        bundle = live_bundle(model, data, labels, calibration, settings, Path(cache))
    return Predictor(_scorer(_with_floats(bundle, "as_given"), settings))


def _with_floats(bundle: Bundle, floats: str | None) -> Bundle:
    return replace(bundle, manifest=bundle.manifest.model_copy(update={"floats": floats}))


def _recalibrated(scorer: Scorer, settings: Settings, images: Any) -> Bundle:
    """As `oodlo calibrate` does."""
    root = DataRoot(Path(), Path(), **dict(settings.files))
    floats = scorer.bundle.manifest.floats
    batches = image_batches(images, scorer.preparation, scorer.batch_size(settings.scoring.batch_size), root, floats)
    recalibration = recalibrate(scorer, (pixels_of(batch) for batch, _ in batches), settings.rate)
    if doubt := recalibration.doubt():
        log.warning("Warning: the calibration images are in doubt. %s.", doubt)
    return recalibration.bundle


def _scorer(bundle: Bundle, settings: Settings) -> Scorer:
    return Scorer(bundle, choose_device(settings.trainer.accelerator, settings.trainer.devices), None)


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
    return ["detector=class", f"detector._target_={detector}", f"detector.name={detector.rpartition('.')[2]}"]


def _settings(defaults: Sequence[str], chosen: Sequence[str]) -> Settings:
    """What is `chosen` replaces the `defaults`."""
    invocation = _invocation(chosen)
    given = set(map(override_key, invocation.overrides))
    others = [each for each in defaults if override_key(each) not in given]
    return Composer(replace(invocation, overrides=[*others, *invocation.overrides])).settings()


def _invocation(chosen: Sequence[str]) -> Invocation:
    try:
        invocation = parse_command("train", list(chosen))
    except SystemExit:
        raise OodloError(f"oodlo.fit cannot take the overrides {list(chosen)}. Write each as KEY=VALUE.") from None
    if invocation.multirun or invocation.dry_run or invocation.asks_hydra:
        raise OodloError("oodlo.fit makes one detector, and takes no flag but --config-dir. Use oodlo.run for sweeps.")
    return invocation


def _log_briefly() -> None:
    log_to_console("oodlo")
    (handler,) = logging.getLogger("oodlo").handlers
    handler.addFilter(lambda record: record.levelno >= logging.WARNING or record.name in _TALKING)
