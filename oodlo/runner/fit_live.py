"""The user's trained classifier, or a linear probe on their embeddings, as an ensemble of one member."""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import Subset

from oodlo import pipeline
from oodlo.data.augmentation import to_float
from oodlo.data.files.layouts import Place, read_layout
from oodlo.data.files.sources import class_name, in_order, open_source
from oodlo.data.images import Dataset, ImageSet, chunks, image_digest, sample
from oodlo.data.in_memory import Items, restored_generators
from oodlo.data.model_inputs import ModelInput, Transformed, tensor_set
from oodlo.data.readers import DatasetReader, Request
from oodlo.data.root import DataRoot
from oodlo.data.splits import grouped_split
from oodlo.deploy.bundle import Bundle
from oodlo.deploy.predictor import Forecast, Predictor
from oodlo.deploy.scorer import Scorer, probe_of
from oodlo.detectors.base import votes_of
from oodlo.detectors.factory import build_detector
from oodlo.errors import OodloError, some_of
from oodlo.evaluation.calibration import seems_trained_on
from oodlo.evaluation.fitting import held_out_shards
from oodlo.features.output_cache import OutputCache
from oodlo.features.trained import TrainedEnsemble, TrainedMember
from oodlo.metrics.conformal import check_rate, images_needed
from oodlo.networks.adapter import gives_probabilities
from oodlo.networks.architecture import AUTO, LIVE, Architecture
from oodlo.networks.assembly import live_member
from oodlo.networks.classifier import Member, portable_weights
from oodlo.networks.small import probe_weights
from oodlo.networks.state_files import state_digest
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.folds import withheld_classes
from oodlo.runner.plans.partitions import named_order
from oodlo.runner.report.terminal import forecast_lines
from oodlo.runner.steps.ensembles import read_options
from oodlo.runner.steps.sanity import check_logits
from oodlo.system.components import Component
from oodlo.system.devices import choose_device

log = logging.getLogger(__name__)

_WANTED_HELD_OUT = 100
_TRIED_IMAGES = 200
_MOST_COMPARED = 20_000  # Images of the data that are read to look for the calibration images among them.


class _Given(Dataset):
    def check_counts(self) -> None:
        """Nothing is trained, so a class may be rare or absent."""


def fit_live(model: nn.Module, transform: Any, source: Path | Items, calibration: Any, settings: Settings) -> Predictor:
    root = DataRoot(Path(), settings.paths.cache, **dict(settings.files))
    if transform is None and any(isinstance(each, str | os.PathLike) for each in (source, calibration)):
        raise OodloError("oodlo does not know how your model's images are prepared. Give that as transform=.")
    if isinstance(source, Path):
        splits = read_layout(Place(source, root)).labelled
        source = Items(list(splits["train"].images()), "data", splits["train"].labels)
        if calibration is None and "validation" in splits:
            calibration = Items(list(splits["validation"].images()), "calibration", splits["validation"].labels)
    if isinstance(calibration, str | os.PathLike):
        calibration = list(open_source(Path(calibration).expanduser(), root, labelled=False).images())
    model_input = _model_input(source, transform)
    readers = _readers(source, calibration, model_input)
    images = tensor_set(readers)
    (first,) = readers[0].batches([Request(np.arange(1))])
    input_shape = None if first.ndim == 4 else tuple(first.shape[1:])
    member = live_member(model, (), input_shape)
    given = _given_labels(readers[0])
    if given is None:
        raise OodloError("The images have no labels. Give their class numbers as labels=.")
    count = _logit_count(member, images)
    kept = getattr(model, "logit_classes", None) or tuple(range(2 if count == 1 and len(set(given)) > 1 else count))
    member.kept = kept
    classes, numbers = _classes(model, member, source, given, images)
    labels = np.array([numbers[label] for label in given])
    architecture = Architecture(
        model=Component(name=type(member.network).__name__, _target_=LIVE),
        image_shape=images.shape,
        feature_layer=settings.scoring.feature_layer or AUTO,
        input_shape=input_shape,
    )
    training, held_out = _split(images, labels, calibration, settings)
    trained = TrainedMember((kept,), "live", lambda: portable_weights(member))
    dataset = _labelled(images, labels, classes)
    ensemble = TrainedEnsemble(
        architecture, [trained], dataset, training, held_out, ((),), name="live", live=member.network
    )
    cache = OutputCache(ensemble, read_options(settings, settings.scoring.precision))
    some = cache.outputs(held_out_shards(cache, 1000), build_detector(settings.detector).reads, labelled=True)
    if calibration is None and seems_trained_on(some):
        raise OodloError(
            "The model knows these images well. If it was trained on them, a threshold from them would reject many new "
            "ones. Give images that it has not seen as calibration=. If it has seen none of these, say calibration=0.2."
        )
    bundle = _bundle(cache, readers, numbers, settings)
    model_input = replace(model_input, shape=tuple(first.shape[1:]))
    probe = probe_of(ensemble.classifier(0), model_input)
    bundle = with_facts(bundle, probe=probe, transform_mode=model_input.mode if transform else None)
    return Predictor(scorer_of(bundle, settings, transform))


def fit_embeddings(items: Items, calibration: Any, settings: Settings, scratch: object) -> Predictor:
    """`scratch` is the cache, which must last as long as the forecast may be asked for."""
    readers = _readers(items, calibration, ModelInput())
    given = _given_labels(readers[0]) or ["good"] * len(items)
    names = {label: class_name(str(items.classes.get(label, label)), "The data") for label in set(given)}
    classes = in_order(names.values())
    numbers = {label: classes.index(name) for label, name in names.items()}
    labels = np.array([numbers[label] for label in given])
    images = tensor_set(readers)
    vectors = images.images[: len(labels)][:, 0, 0]
    training, held_out = _split(images, labels, calibration, settings)
    probe = Component(name="a linear probe", _target_="oodlo.networks.LinearProbe")
    architecture = Architecture(model=probe, image_shape=images.shape, input_shape=vectors.shape[1:])
    dataset = _labelled(images, labels, classes)

    def without(withheld: Sequence[int], training: np.ndarray, held_out: np.ndarray) -> TrainedEnsemble:
        is_unseen = np.isin(dataset.train.targets, withheld)
        rows = training[~is_unseen[training]]
        weights = probe_weights(vectors[rows], labels[rows])
        member = TrainedMember((tuple(np.unique(labels[rows]).tolist()),), state_digest(weights), weights.copy)
        unseen = np.flatnonzero(is_unseen[: len(labels)])
        return TrainedEnsemble(
            architecture, [member], dataset, rows, held_out[~is_unseen[held_out]], ((),), unseen, "probe"
        )

    cache = OutputCache(without((), training, held_out), read_options(settings, "32-true"))

    def forecast(_alive: object = scratch) -> Forecast:
        shares = withheld_classes(len(classes), settings) if settings.forecast.enabled is not False else []
        labelled = grouped_split(labels, None, 0.2, 0) if len(readers) > 1 else (training, held_out)
        folds = [without(share, *labelled) for share in shares]
        return in_words(
            pipeline.forecast(cache, settings.detector, folds, settings.rate, settings.scoring.max_fit_images)
        )

    return Predictor(scorer_of(_bundle(cache, readers, numbers, settings), settings), forecast=forecast)


def _model_input(items: Items, transform: Callable[..., Any] | None) -> ModelInput:
    """Files are opened as RGB, as torchvision opens them. Images that are grey in memory stay grey."""
    first = items[0].image if len(items) else None
    is_grey = (
        getattr(first, "mode", None) in ("L", "1") or 1 in getattr(first, "shape", ()) or getattr(first, "ndim", 0) == 2
    )
    return ModelInput(transform=transform, mode="L" if is_grey else "RGB")


def _readers(items: Items, calibration: Any, model_input: ModelInput) -> list[DatasetReader]:
    """That of the data, and that of any calibration images, less those that are among the data."""
    data = DatasetReader(Transformed(items, model_input), "data")
    if calibration is None or isinstance(calibration, float):
        return [data]
    own = calibration if isinstance(calibration, Items) else Items(calibration, "calibration")
    reader = DatasetReader(Transformed(own, model_input), "calibration")
    known = {*items.origins(), *_digests(tensor_set([data]), sample(len(data), _MOST_COMPARED))}
    digests = _digests(tensor_set([reader]), np.arange(len(own)))
    rows = [row for row, marks in enumerate(zip(own.origins(), digests, strict=True)) if known.isdisjoint(marks)]
    if not rows:
        raise OodloError("All the calibration images are among the data. Give others, which nothing was fitted on.")
    if len(rows) < len(own):
        log.warning("%d of the calibration images are among the data. They are not used.", len(own) - len(rows))
    new = Items(Subset(own, rows), "calibration")  # type: ignore[arg-type]
    return [data, DatasetReader(Transformed(new, model_input), "calibration")]


def _digests(images: ImageSet, rows: np.ndarray) -> list[bytes]:
    return [image_digest(image) for chunk in chunks(images.images, rows) for image in chunk]


def _split(images: ImageSet, labels: np.ndarray, calibration: Any, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The rows to fit on, and those that set the threshold. Calibration images come after the labelled ones."""
    training = np.arange(len(labels))
    held_out = np.arange(len(labels), len(images))
    if not len(held_out):
        wanted = max(min(_WANTED_HELD_OUT / len(labels), 0.25), 1.3 * images_needed(settings.rate) / len(labels))
        fraction = calibration or min(max(settings.data.validation_fraction, wanted), 0.5)
        if not 0 < fraction < 1:
            raise OodloError(f"As a share of the data, calibration must be between 0 and 1, not {calibration}.")
        copies = (
            np.unique(_digests(images, training), return_inverse=True)[1] if len(labels) <= _MOST_COMPARED else None
        )
        training, held_out = grouped_split(labels, copies, fraction, settings.data.validation_seed)
    check_rate(settings.rate, len(held_out), "give more images as calibration=")
    return training, held_out


def _labelled(images: ImageSet, labels: np.ndarray, classes: Sequence[str]) -> Dataset:
    labelled = images.labelled(np.pad(labels, (0, len(images) - len(labels)), "edge"))
    return _Given(labelled, labelled, classes)


def _given_labels(reader: DatasetReader) -> list[Any] | None:
    """Names or whole numbers, if the items have any."""
    items = reader.items
    with restored_generators():
        first = items[0].label
        if isinstance(first, str):
            return list(map(str, items.labels or (items[row].label for row in range(len(items)))))
    return None if first is None else reader.labels.tolist()


def _logit_count(member: Member, images: ImageSet) -> int:
    if isinstance(getattr(member.network, "members", None), nn.ModuleList):
        raise OodloError(
            "model must be one network, and not an ensemble. Give a member, or test it with OODEvaluation."
        )
    batch = to_float(torch.from_numpy(images.images[:2]))
    try:
        with torch.no_grad():
            logits = member(batch)
    except OodloError:
        raise
    except Exception as error:  # It is the user's code.
        raise OodloError(
            f"The model fails on a batch of {tuple(batch.shape)}: {error}. Give the data the model's own transform."
        ) from error
    if logits.shape[1] == 1 and gives_probabilities(member, batch):
        raise OodloError("The model gives a probability, and oodlo needs its logit. Remove its last sigmoid.")
    return logits.shape[1]


def _classes(
    model: nn.Module, member: Member, items: Items, given: list[Any], images: ImageSet
) -> tuple[list[str], dict[Any, int]]:
    """The name of each class of the `member`, and the class that each `given` label means."""
    count = max(member.kept) + 1
    id2label = getattr(getattr(model, "config", None), "id2label", None) or {}
    own = [re.sub(r"^LABEL_", "", id2label.get(number, str(number))) for number in range(count)]
    are_names = isinstance(given[0], str)
    names = {label: label for label in given} if are_names else items.classes
    order: list[Any] | None = named_order(own, list(names.values())) if own != list(map(str, range(count))) else None
    if are_names and order is None:
        order = own if names.keys() <= set(own) and len(names) < count else _likely_order(member, given, images)
    if order is not None:
        return list(map(str, order)), {label: order.index(name) for label, name in names.items()}
    if strays := sorted(set(given) - set(member.kept)):
        raise OodloError(
            f"The data has the label {strays[-1]}, and the model {len(member.kept)} logits, for the classes "
            f"{some_of(map(str, member.kept))}. Give its own classes."
        )
    return [names.get(label, own[label]) for label in range(count)], {label: label for label in member.kept}


def _likely_order(member: Member, names: list[str], images: ImageSet) -> list[Any]:
    """The usual order of the classes under which the model is right. A guess would misname every prediction."""
    distinct = sorted(set(names))
    remedy = "Give the number of each image's logit as its label, in a Dataset or as labels=."
    if member.kept != tuple(range(len(distinct))):
        raise OodloError(f"The data has {len(distinct)} classes by name, and the model {len(member.kept)}. {remedy}")
    rows = sample(len(names), _TRIED_IMAGES)
    with torch.no_grad():
        logits = torch.cat([member(to_float(torch.from_numpy(chunk))) for chunk in chunks(images.images, rows)])
    pairs = Counter(zip(logits.argmax(dim=1).tolist(), (names[row] for row in rows), strict=True))

    def hits(order: list[str]) -> int:
        return sum(pairs[pair] for pair in enumerate(order))

    order = max([distinct, in_order(distinct), sorted(distinct, key=str.casefold)], key=hits)
    best = {logit: count for (logit, _), count in reversed(pairs.most_common())}
    if hits(order) < 0.75 * sum(best.values()) and sum(best.values()) > 0.7 * len(rows) and len(best) > 1:
        raise OodloError(f"The model's logits are not for the classes in the order {some_of(order)}. {remedy}")
    return order


def _bundle(
    cache: OutputCache, readers: Sequence[DatasetReader], numbers: dict[Any, int], settings: Settings
) -> Bundle:
    ensemble = cache.ensemble
    train = ensemble.dataset.train
    has_labels = True
    if len(readers) > 1:
        given: list[Any] = [None]
        with suppress(OodloError):  # The calibration images need no labels.
            given = _given_labels(readers[1]) or given
        has_labels = set(given) <= numbers.keys()
        outputs = cache.outputs(held_out_shards(cache), build_detector(settings.detector).reads)
        own = [numbers[label] for label in given] if has_labels else votes_of(outputs).argmax(dim=1).tolist()
        labels = np.concatenate([train.targets[: len(readers[0])], own])
        cache = OutputCache(
            replace(ensemble, dataset=_labelled(train, labels, ensemble.dataset.classes)), cache.options
        )
    fitted = pipeline.fit_detector(cache, settings.detector, max_images=settings.scoring.max_fit_images)
    if ensemble.live is not None and len(ensemble.kept[0]) > 1:
        some = cache.outputs(held_out_shards(cache, 1000), fitted.detector.reads, labelled=True)
        check_logits(fitted.detector, some, "The model")
    bundle, _ = pipeline.calibrated_bundle(cache, fitted, tpr=settings.rate)
    return with_facts(bundle, floats="as_given", accuracy=bundle.manifest.accuracy if has_labels else None)


def with_facts(bundle: Bundle, **facts: Any) -> Bundle:
    return replace(bundle, manifest=bundle.manifest.model_copy(update=facts))


def scorer_of(bundle: Bundle, settings: Settings, transform: Any = None) -> Scorer:
    return Scorer(bundle, choose_device(settings.trainer.accelerator, settings.trainer.devices), None, transform)


def in_words(forecast: dict[str, Any] | None) -> Forecast:
    if not forecast:
        return None, ()
    return forecast, [
        f"Forecast AUROC on a new class: {forecast['auroc']:.1f}",
        *forecast_lines({"forecast": forecast}),
    ]
