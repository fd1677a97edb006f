"""`oodlo.fit`: it composes its settings once, and calls the pipeline."""

import logging
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from oodlo import pipeline
from oodlo.data.files.memory_layout import memory_layout
from oodlo.data.in_memory import Items
from oodlo.data.root import DataRoot
from oodlo.data.streaming import image_batches, pixels_of
from oodlo.deploy.bundle import Bundle
from oodlo.deploy.predictor import Forecast, Predictor
from oodlo.deploy.recalibration import recalibrate
from oodlo.deploy.scorer import Scorer
from oodlo.detectors.base import votes_of
from oodlo.errors import OodloError
from oodlo.evaluation.fitting import held_out_shards
from oodlo.features.output_cache import OutputCache
from oodlo.features.trained import TrainedEnsemble
from oodlo.metrics.conformal import check_rate, images_needed
from oodlo.runner.cli.arguments import parse_command
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.grid import Point
from oodlo.runner.config.overrides import Invocation, override_key, quoted
from oodlo.runner.config.settings import Settings
from oodlo.runner.fit_live import fit_embeddings, fit_live, in_words, scorer_of, with_facts
from oodlo.runner.jobs.command import check_validation_images, train_into_store
from oodlo.runner.jobs.logs import log_to_console
from oodlo.runner.jobs.preflight import check_components
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.folds import calibration_count, calibration_folds, forecast_folds
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.run import preserve_global_state
from oodlo.runner.steps.ensembles import encoder_of, read_options, stored_ensemble
from oodlo.runner.steps.evaluate import fit_as_configured
from oodlo.runner.steps.export import check_export
from oodlo.runner.steps.train import train_in_memory
from oodlo.system.cache import is_writable, user_cache
from oodlo.system.files import expanded

_LIVE_DETECTOR = "cosine"
_LIVE_KEYS = ("detector", "scoring", "tpr", "trainer", "data.validation_", "paths", "hydra", "forecast", "files")
_AUTO = ("photos", "finetune")
_OF_PROMPTS_ALONE = ("oodlo.detectors.MCM", "oodlo.detectors.NegLabel")  # All images can then calibrate.
_LOW_ACCURACY = 90
_MORE_HELD_OUT = (0.2, 0.3, 0.4, 0.5)  # Tried in turn, until the threshold has the images that it needs.
# Besides warnings: how the data was read, and how far a long step has come.
_TALKING = ("oodlo.data.files.folder", "oodlo.system.progress")


def fit(
    data: Any,
    labels: Any = None,
    *,
    preset: str | None = None,
    model: nn.Module | None = None,
    transform: Callable[..., Any] | None = None,
    detector: str | type | None = None,
    calibration: Any = None,
    tpr: float | None = None,
    forecast: bool | None = None,
    overrides: Sequence[str] = (),
) -> Predictor:
    """Fit and calibrate a detector, as `oodlo train` and `oodlo export` do with `data.test_fraction=0`.

    Args:
        data: a folder or any other `data.root`, a torch Dataset or DataLoader, or an array or list of images. Images
            are paths, PIL images, uint8, or floats in [0, 1]. With `model`, they are its float tensors. (N, D) floats
            are the embeddings of an encoder of your own.
        labels: a class number or name for each image, where `data` has none. Good parts alone need none.
        preset: `photos` by default. `auto` tries `photos` and `finetune`, and keeps the more accurate. `none` is the
            paper's method, trained from scratch.
        model: a trained classifier, from its inputs to logits. Nothing is trained, and it is left as it was.
        transform: with `model`, what turns a PIL image into its input. `data` and `predict` then take files too.
        detector: a name such as `knn`, or a class of your own or of pytorch-ood. By default it is the preset's,
            and `cosine` with `model` or embeddings.
        calibration: known images that nothing was trained on, to set the threshold. They need no labels. With `model`
            or embeddings it may be a share of `data`, such as 0.2, if the model has seen none of that.
        tpr: the share of known images to accept, 0.95 by default.
        forecast: estimate how well a new class will be caught, by training five more times. By default that is done
            only where it takes seconds: on a frozen backbone, and on embeddings.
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
    if transform is not None and (model is None or not callable(transform)):
        raise OodloError("transform is a function from a PIL image to the input of your own model=. Give both.")
    is_path = isinstance(data, str | os.PathLike)
    if is_path and labels is not None:
        raise OodloError(f"{data} brings its own labels, as folders or in a table. Leave `labels` out.")
    chosen = [*_detector_overrides(detector), *([] if tpr is None else [f"tpr={tpr}"]), *map(str, overrides)]
    if forecast is not None:
        chosen.append(f"forecast.enabled={forecast}")
    scratch = TemporaryDirectory(prefix="oodlo-fit-")  # It lasts as long as the predictor may need it.
    with preserve_global_state(), ExitStack() as on_failure:
        on_failure.callback(scratch.cleanup)
        _log_briefly()
        source = expanded(data).absolute() if is_path else Items(data, "data", labels)
        if model is not None:
            predictor = fit_live(model, transform, source, calibration, _live_settings(chosen, scratch))
            scratch.cleanup()
        elif isinstance(source, Items) and source.are_embeddings:
            if preset:
                raise OodloError("A preset needs images, and these are vectors. Leave `preset` out.")
            predictor = fit_embeddings(source, calibration, _live_settings(chosen, scratch), scratch)
        else:
            predictor = _fit_trained(source, calibration, preset or "photos", chosen, scratch)
        on_failure.pop_all()
    return predictor


def _fit_trained(
    source: Path | Items, calibration: Any, preset: str, chosen: list[str], scratch: TemporaryDirectory[str]
) -> Predictor:
    if isinstance(calibration, float):
        raise OodloError("Give images as calibration=, or a share as overrides=['data.validation_fraction=0.2'].")
    plan, trained, cache, has_floats, notes = _best_of(preset, source, calibration, chosen, Path(scratch.name))
    settings = plan.settings
    fitted = fit_as_configured(plan, cache)
    folds = list(map(trained, calibration_folds(plan)))
    as_onnx = settings.format == "onnx"

    def calibrated(portable: bool = True, _alive: object = scratch) -> Bundle:
        bundle, _ = pipeline.calibrated_bundle(cache, fitted, folds, settings.rate, as_onnx, portable)
        return with_facts(bundle, floats="scaled" if has_floats else None)

    def forecast(_alive: object = scratch) -> Forecast:
        with preserve_global_state():
            lacking = list(map(trained, forecast_folds(plan)))
            return in_words(pipeline.forecast(cache, fitted.settings, lacking, settings.rate, fitted.max_images))

    # The passes in float32, for other machines, can wait for `save`.
    is_final = calibration is not None or as_onnx
    scorer = scorer_of(calibrated(portable=is_final), settings)
    if calibration is not None:
        scorer.bundle = _recalibrated(scorer, settings, calibration)
    accuracy = scorer.bundle.manifest.accuracy
    if accuracy is not None and accuracy < _LOW_ACCURACY and preset != "auto":
        notes.append('That accuracy is low, and a detector is seldom better than its classifier. Try preset="auto".')
    predictor = Predictor(scorer, notes, forecast, None if is_final else calibrated)
    if settings.forecast.enabled:
        _ = predictor.forecast
    return predictor


class _Trained(NamedTuple):
    plan: EnsemblePlan
    trained: Callable[[EnsemblePlan], TrainedEnsemble]
    cache: OutputCache
    has_floats: bool
    notes: list[str]


def _best_of(preset: str, source: Path | Items, calibration: Any, chosen: list[str], home: Path) -> _Trained:
    """The preset's ensemble, or for `auto` the more accurate one's. Of equals, the first."""
    first = _train(preset.replace("auto", _AUTO[0]), source, calibration, chosen, home)
    if preset != "auto" or len(first.plan.dataset.classes) == 1:
        return first
    tried = dict(zip(_AUTO, (first, _train(_AUTO[1], source, calibration, chosen, home)), strict=True))
    accuracies = {name: _held_out_accuracy(each.cache) for name, each in tried.items()}
    best = max(accuracies, key=accuracies.__getitem__)
    listing = " and ".join(f"{name} {accuracy:.1%}" for name, accuracy in accuracies.items())
    note = f'Chose preset="{best}", by the accuracy on {len(first.plan.split[1])} held-out images: {listing}.'
    return tried[best]._replace(notes=[note])


def _held_out_accuracy(cache: OutputCache) -> float:
    outputs = cache.outputs(held_out_shards(cache), labelled=True)
    return float(np.mean(votes_of(outputs).argmax(dim=1).numpy() == np.asarray(outputs.labels)))


def _train(preset: str, source: Path | Items, calibration: Any, chosen: list[str], home: Path) -> _Trained:
    places = {"data.root": source if isinstance(source, Path) else home, "paths.runs": home / "runs"}
    places["paths.cache"] = user_cache() if is_writable(user_cache()) else home / "cache"
    defaults = [f"preset={preset}", "data=folder", "data.test_fraction=0"]
    defaults += [f"{key}={quoted(path)}" for key, path in places.items()]
    defaults += [] if calibration is None else ["calibration.folds=0"]
    settings = _settings(defaults, chosen)
    learns_nothing = settings.is_zero_shot and settings.detector.target in _OF_PROMPTS_ALONE
    if learns_nothing:
        settings = _settings([*defaults, "data.validation_fraction=0.99"], chosen)
    layout = None
    has_floats = False
    if isinstance(source, Items):
        layout, has_floats = memory_layout(source, settings.files.defects, settings.files.array_layout)
    loader = SetLoader(in_memory=layout, cache=home / "images")
    plan = plan_ensemble(settings, loader)
    for fraction in _MORE_HELD_OUT:
        if calibration is None and not learns_nothing and calibration_count(plan) < images_needed(settings.rate):
            plan = plan_ensemble(_settings([*defaults, f"data.validation_fraction={fraction}"], chosen), loader)
    settings = plan.settings
    if calibration is None:
        check_rate(settings.rate, calibration_count(plan), "give more images")
    check_export(settings)
    trained = _trainer(plan, loader, uses_store=not settings.paths.runs.is_relative_to(home))
    cache = OutputCache(trained(plan), read_options(settings, settings.scoring.precision))
    return _Trained(plan, trained, cache, has_floats, [])


def _trainer(plan: EnsemblePlan, loader: SetLoader, uses_store: bool) -> Callable[[EnsemblePlan], TrainedEnsemble]:
    """What gives the trained ensemble of the plan, and of each of its folds."""
    settings = plan.settings
    encoder = encoder_of(plan)
    # Several devices need processes of their own, and those hand their weights over through a store.
    if (
        uses_store
        or settings.trainer.device_count > 1
        or settings.checkpoint.path
        or not settings.trains
        or settings.logger.name != "local"
    ):
        train_into_store(Point(settings, []), loader)
        return partial(stored_ensemble, encoder=encoder)
    check_validation_images(plan)
    check_components([plan], encoder)
    return partial(train_in_memory, encoder=encoder)


def _live_settings(chosen: list[str], scratch: TemporaryDirectory[str]) -> Settings:
    """Tensors count by their position, so their outputs are cached in `scratch` alone."""
    keys = map(override_key, _invocation(chosen).overrides)
    if unused := [key for key in keys if not key.startswith(_LIVE_KEYS)]:
        raise OodloError(f"With model= or embeddings, {unused[0]} has no effect. Leave it out.")
    settings = _settings([f"detector={_LIVE_DETECTOR}", "scoring.precision=32", "split=single"], chosen)
    if settings.detector.tuned_keys:
        raise OodloError(
            f"detector={settings.detector.name} is tuned on OOD images, which a live model lacks. "
            "Give its options values, or choose another."
        )
    return settings.model_copy(update={"paths": settings.paths.model_copy(update={"cache": Path(scratch.name)})})


def _recalibrated(scorer: Scorer, settings: Settings, images: Any) -> Bundle:
    """As `oodlo calibrate` does."""
    root = DataRoot(Path(), Path(), **dict(settings.files))
    floats = scorer.bundle.manifest.floats
    batches = image_batches(images, scorer.preparation, scorer.batch_size(settings.scoring.batch), root, floats)
    recalibration = recalibrate(scorer, (pixels_of(batch) for batch, _ in batches), settings.rate)
    doubt = recalibration.doubt()
    if doubt and not settings.force:
        raise OodloError(
            f"The calibration images are in doubt. {doubt}, or add overrides=['force=true'] if they are right."
        )
    return recalibration.bundle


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
