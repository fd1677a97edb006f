"""The user's trained classifier as an ensemble of one member, so that it is fitted and bundled as any other."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from oodlo import pipeline
from oodlo.data.augmentation import to_float
from oodlo.data.images import Dataset, ImageSet
from oodlo.data.in_memory import Items
from oodlo.data.model_inputs import tensor_set
from oodlo.data.readers import DatasetReader
from oodlo.data.splits import stratified_split
from oodlo.deploy.bundle import Bundle
from oodlo.detectors.factory import build_detector
from oodlo.errors import OodloError
from oodlo.evaluation.fitting import held_out_shards
from oodlo.features.output_cache import OutputCache, shards_of
from oodlo.features.trained import TrainedEnsemble, TrainedMember
from oodlo.metrics.conformal import check_rate
from oodlo.networks.architecture import AUTO, LIVE, Architecture
from oodlo.networks.assembly import live_member
from oodlo.networks.classifier import Classifier, portable_weights
from oodlo.runner.config.settings import Settings
from oodlo.runner.steps.ensembles import read_options
from oodlo.runner.steps.sanity import check_logits
from oodlo.system.components import Component

log = logging.getLogger(__name__)

_WANTED_HELD_OUT = 100


class _Given(Dataset):
    def check_counts(self) -> None:
        """Nothing is trained, so a class may be rare or absent."""


def live_bundle(model: nn.Module, data: Any, labels: Any, calibration: Any, settings: Settings, cache: Path) -> Bundle:
    if settings.detector.tuned_keys:
        raise OodloError(
            f"detector={settings.detector.name} is tuned on OOD images, which a live model lacks. "
            "Give its options values, or choose another."
        )
    items = _items(data, "data", labels)
    readers = [DatasetReader(items, "data")]
    if calibration is not None:
        readers.append(DatasetReader(_items(calibration, "calibration"), "calibration"))
    images = tensor_set(readers)
    member = live_member(model, ())
    count = _logit_count(member, images)
    known = _checked(readers[0].labels, count)
    if calibration is None:
        fraction = min(max(settings.data.validation_fraction, _WANTED_HELD_OUT / len(known)), 0.5)
        training, held_out = stratified_split(known, fraction, settings.data.validation_seed)
        log.warning(
            "Warning: the threshold is set on part of these images. If the model was trained on them, it will accept "
            "fewer new images than it should. Give images that it has not seen as calibration=."
        )
    else:
        training = np.arange(len(known))
        held_out = np.arange(len(known), len(images))
    check_rate(settings.rate, len(held_out), "give more images as calibration=")

    names = items.classes if items.classes.keys() == set(range(count)) else {}
    classes = [names.get(label, str(label)) for label in range(count)]
    architecture = Architecture(
        model=Component(name=type(member.network).__name__, _target_=LIVE),
        image_shape=images.shape,
        feature_layer=settings.scoring.feature_layer or AUTO,
    )
    trained = TrainedMember((tuple(range(count)),), "live", lambda: portable_weights(member))
    options = read_options(
        settings.model_copy(update={"paths": settings.paths.model_copy(update={"cache": cache})}),
        settings.scoring.precision,
    )

    def cache_with(all_labels: Sequence[int] | np.ndarray) -> OutputCache:
        labelled = images.labelled(np.asarray(all_labels))
        dataset = _Given(labelled, labelled, classes)
        ensemble = TrainedEnsemble(
            architecture, [trained], dataset, training, held_out, ((),), name="live", live=member.network
        )
        return OutputCache(ensemble, options)

    outputs = cache_with(np.pad(known, (0, len(images) - len(known))))
    if calibration is not None:  # Its labels are not asked for. The model's own classes stand in.
        reads = build_detector(settings.detector).reads
        (logits,) = outputs.outputs(shards_of(images, held_out), reads).logits()
        outputs = cache_with(np.concatenate([known, logits.argmax(dim=1).numpy()]))
    fitted = pipeline.fit_detector(outputs, settings.detector, max_images=settings.scoring.max_fit_images)
    if count > 1:
        some = outputs.outputs(held_out_shards(outputs, 1000), fitted.detector.reads, labelled=True)
        check_logits(fitted.detector, some, "The model")
    return pipeline.calibrated_bundle(outputs, fitted, tpr=settings.rate)[0]


def _items(data: Any, name: str, labels: Any = None) -> Items:
    if isinstance(data, str | os.PathLike):
        raise OodloError(
            "oodlo does not know how your model's images are prepared. Give a Dataset with its transform, as in "
            f"torchvision.datasets.ImageFolder({str(data)!r}, transform)."
        )
    if isinstance(data, np.ndarray | torch.Tensor) and labels is None and name == "data":
        raise OodloError("The images have no labels. Give their class numbers as labels=.")
    return Items(data, name, labels)


def _logit_count(member: Classifier, images: ImageSet) -> int:
    batch = to_float(torch.from_numpy(images.images[:2]))
    try:
        with torch.no_grad():
            logits = member(batch)
    except Exception as error:  # It is the user's code.
        raise OodloError(
            f"The model fails on a batch of {tuple(batch.shape)}: {error}. Give the data the model's own transform."
        ) from error
    if not (isinstance(logits, torch.Tensor) and logits.ndim == 2 and len(logits) == len(batch)):
        given = tuple(logits.shape) if isinstance(logits, torch.Tensor) else f"a {type(logits).__name__}"
        raise OodloError(f"The model gives {given}, and not logits of (N, classes). Wrap it in a module that does.")
    return logits.shape[1]


def _checked(labels: np.ndarray, count: int) -> np.ndarray:
    if labels.max() >= count:
        raise OodloError(f"The data has the label {labels.max()}, and the model {count} logits. Give its own classes.")
    return labels
