"""From images to a calibrated detector and its figures: encode, train, fit the detector, calibrate, score.

`oodlo.fit` and the runner's steps both call these functions, in this order. They know nothing of settings or the store.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from oodlo.data.images import ImageSet, sample
from oodlo.data.roles import EvaluationSet
from oodlo.data.splits import effective_count
from oodlo.deploy.bundle import Bundle
from oodlo.deploy.packing import make_bundle
from oodlo.detectors.spec import DetectorSettings, TuningSettings
from oodlo.evaluation.calibration import Calibration
from oodlo.evaluation.fitting import Fitted, fitted_to, tune_detector
from oodlo.evaluation.forecast import fold_scores, forecast_of
from oodlo.evaluation.results import Evaluation, evaluation_of
from oodlo.evaluation.scoring import score_images
from oodlo.features.encoder import Encoder
from oodlo.features.on_encoder import FeatureTraining
from oodlo.features.on_pixels import PixelTraining, ReadOptions, State
from oodlo.features.output_cache import OutputCache
from oodlo.features.trained import TrainedEnsemble
from oodlo.metrics.conformal import DEFAULT_TPR
from oodlo.metrics.definitions import Metrics
from oodlo.metrics.per_image import ImageResults
from oodlo.networks.classifier import Classifier, portable_weights
from oodlo.networks.frozen_trunk import FrozenTrunk
from oodlo.system.compute import is_native

if TYPE_CHECKING:  # Only training pays for the import of Lightning.
    from pytorch_lightning import Trainer

    from oodlo.training.datamodule import LeaveOutDataModule
    from oodlo.training.epoch_selection import EpochSelection
    from oodlo.training.module import LeaveOutModule


def encode(
    member: Classifier, encoder: Encoder | None, images: ImageSet, rows: np.ndarray, options: ReadOptions
) -> PixelTraining:
    """What a new member learns from at these `rows`: its encoder's cached features, or without one the pixels."""
    if encoder is None:
        return PixelTraining(member, options)
    return FeatureTraining(cast(FrozenTrunk, member), encoder, images, rows, options)


def train(
    module: "LeaveOutModule",
    data: "LeaveOutDataModule",
    trainer: "Trainer",
    selection: "EpochSelection",
    checkpoint: Path | None = None,
) -> tuple[State, dict[str, Any]]:
    """Algorithm 1 for one member: the chosen epoch's weights, and how they came about.

    `selection` is among the trainer's callbacks. Of several processes, only the first gets the weights.
    """
    trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
    epochs = trainer.current_epoch
    is_validated = selection.results and selection.results[-1].epoch == epochs
    if trainer.limit_val_batches and not is_validated:
        selection.pending_epoch = epochs
        trainer.validate(module, datamodule=data, verbose=False)
    facts = {
        "epochs": epochs,
        "steps": trainer.global_step,
        "chosen_epoch": epochs,
        "validation": None,
        "batch_size": data.pairing.batch_size,
        "ood_batch_size": data.pairing.ood_batch_size,
    }
    if not trainer.is_global_zero:
        return {}, facts
    if not selection.results:
        return portable_weights(module.result), facts
    chosen, weights = selection.winner()
    validation = {"accuracy": chosen.accuracy, "detection_error": chosen.detection_error}
    return weights, facts | {"chosen_epoch": chosen.epoch, "validation": validation}


def fit_detector(
    cache: OutputCache,
    settings: DetectorSettings,
    tuning: TuningSettings | None = None,
    validation_ood: ImageSet | None = None,
    forecast_folds: Sequence[TrainedEnsemble] = (),
    tpr: float = DEFAULT_TPR,
    max_images: int | None = None,
) -> Fitted:
    """Tune what the `settings` leave open, and fit the detector to at most `max_images` training images.

    `forecast_folds` are the same recipe without some classes each. They tell what to expect on a new class at `tpr`.
    """
    if settings.tuned_keys:
        assert tuning
        assert validation_ood
        settings = tune_detector(cache, settings, tuning, validation_ood, max_images)
    expected = forecast(cache, settings, forecast_folds, tpr, max_images)
    return Fitted(settings, fitted_to(settings, cache, max_images), expected, max_images)


def forecast(
    cache: OutputCache, settings: DetectorSettings, folds: Sequence[TrainedEnsemble], tpr: float, max_images: int | None
) -> dict[str, Any] | None:
    """What to expect on a new class, from folds that each lack some classes. None without any."""
    tested = [fold_scores(fold, fitted_to(settings, fold, max_images), tpr) for fold in map(cache.for_fold, folds)]
    return forecast_of(tested) if tested else None


def calibrate(
    caches: Sequence[OutputCache], fitted: Fitted, folds: Sequence[TrainedEnsemble] = (), at_most: int | None = None
) -> list[Calibration]:
    """Score the held-out images, and have each fold score those that it was trained without.

    There is a calibration for each of the `caches`, which differ in their precision. `fitted` is from the first.
    """
    dataset = caches[0].ensemble.dataset
    held_out = caches[0].ensemble.held_out_rows
    held_out = held_out[sample(len(held_out), at_most or len(held_out))]
    rows = np.concatenate([held_out, *(fold.unseen_rows for fold in folds)])
    independent = len(rows) if dataset.scenes is None else effective_count(dataset.scenes[rows])
    own = [score_images(fitted.detector, cache, dataset.train, held_out) for cache in caches]
    if caches[0].ensemble.has_seen_held_out:
        tested = [score_images(fitted.detector, cache, dataset.test.at_most(at_most)) for cache in caches]
        return [Calibration(test, each, len(test)) for test, each in zip(tested, own, strict=True)]
    scored = [[each] for each in own]
    for fold in folds:
        fold_caches = [cache.for_fold(fold) for cache in caches]
        detector = fitted_to(fitted.settings, fold_caches[0], fitted.max_images)
        for parts, cache in zip(scored, fold_caches, strict=True):
            parts.append(score_images(detector, cache, dataset.train, fold.unseen_rows))
    return [Calibration(ImageResults.joined(parts), parts[0], independent) for parts in scored]


def score(
    cache: OutputCache,
    fitted: Fitted,
    calibration: Calibration,
    sets: Mapping[str, EvaluationSet],
    tpr: float = DEFAULT_TPR,
    metrics: Metrics | None = None,
) -> Evaluation:
    """Algorithm 2 on each of the `sets`, and all the figures. The in-distribution set is under the name `ID`."""
    scored = {name: score_images(fitted.detector, cache, each.images) for name, each in sets.items()}
    evaluation = evaluation_of(cache.ensemble, sets, scored, calibration, tpr, metrics or Metrics())
    facts = {"forecast": fitted.forecast, "device": cache.compute.device.type, "precision": cache.compute.precision}
    return replace(evaluation, results=evaluation.results | facts)


def calibrated_bundle(
    cache: OutputCache,
    fitted: Fitted,
    folds: Sequence[TrainedEnsemble] = (),
    tpr: float = DEFAULT_TPR,
    as_onnx: bool = False,
    portable: bool = True,
) -> tuple[Bundle, Calibration]:
    """The detector to deploy, and its calibration. Unless it is `portable`, it is calibrated for this machine alone."""
    # Wherever the hardware lacks 16 bits, a bundle runs in float32. ONNX always does.
    needs_float32 = portable or not is_native(cache.compute.device, cache.compute.precision)
    caches = {each.compute.precision: each for each in (cache, cache.in_float32() if needs_float32 else cache)}
    calibrations = dict(zip(caches, calibrate(list(caches.values()), fitted, folds), strict=True))
    precision = "32-true" if as_onnx else cache.compute.precision
    return make_bundle(caches[precision], fitted, calibrations, tpr, as_onnx, portable), calibrations[precision]
