"""Try each distinct component once, so that a fault shows before training and not after it."""

from collections.abc import Iterable

import numpy as np
import torch

from oodlo.config.sections import Component
from oodlo.config.settings import Settings
from oodlo.detectors.building import build_detector
from oodlo.ensemble.building import build_classifier
from oodlo.ensemble.classifier import Statistics
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.extractor import FeatureExtractor
from oodlo.ensemble.outputs import FEATURES, OutputKind, Patches
from oodlo.errors import OodloError
from oodlo.files import json_digest
from oodlo.method.rotations import output_count
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.pretraining import pretrained_state
from oodlo.runs.tracking import build_logger
from oodlo.training.imported import checkpoint_member
from oodlo.training.trainer import build_augmentation, build_loss, build_optimizer, build_schedule, users_callbacks


def check_components(ensembles: Iterable[EnsemblePlan]) -> None:
    tried = set()
    for ensemble in ensembles:
        settings = ensemble.settings
        reads = build_detector(settings.detector.candidates(settings.tuning)[0]).reads
        build_detector(settings.selection.detector, "selection")
        compares_features = any(kind == FEATURES or isinstance(kind, Patches) for kind in reads)
        if len(ensemble.dataset.classes) == 1 and not compares_features:
            raise OodloError(
                f"With one class, detector={settings.detector.name} would accept everything. Use detector=cosine."
            )
        users_callbacks(settings)
        if isinstance(settings.logger, Component):
            build_logger(settings, "", "")
        _check_loss_and_optimizer(settings)
        features: list[OutputKind] = [kind for kind in reads if isinstance(kind, str | Patches)]
        parts = [settings.checkpoint, settings.augmentation, ensemble.architecture, settings.model]
        if (digest := json_digest([repr(features), *(part.plain() for part in parts)])) not in tried:
            tried.add(digest)
            _check_network(ensemble, features)


def _check_loss_and_optimizer(settings: Settings) -> None:
    logits = torch.zeros(2, 2 + settings.loss.extra_outputs, requires_grad=True)
    build_loss(settings)(logits, torch.arange(2), logits if settings.loss.uses_left_out else logits[:0])
    build_schedule(settings, build_optimizer(settings, [{"params": [logits]}], fused=False), 100)


def _check_network(ensemble: EnsemblePlan, features: list[OutputKind]) -> None:
    settings, images = ensemble.settings, ensemble.dataset.train
    augmentation = build_augmentation(settings, images.shape)
    choices = augmentation.draw(np.random.default_rng(0), 1)
    augmentation.apply(torch.zeros(1, *images.shape, dtype=torch.uint8), torch.from_numpy(choices))
    for index in range(len(settings.checkpoint.path or ())):
        if not ensemble.folder.member(index).is_done():
            checkpoint_member(ensemble, index)
    state, pretraining = None, ensemble.pretraining
    is_trained = all(ensemble.folder.member(index).is_done() for index in settings.members)
    if pretraining and pretraining.sha256 and not (is_trained or settings.checkpoint.path):
        state = pretrained_state(settings.model, pretraining, settings.download.enabled)
    inputs = 3 if pretraining else images.shape.channels
    statistics = [0.0] * inputs, [1.0] * inputs
    classifier = build_classifier(ensemble.architecture, [(0, 1)], statistics, state)
    if classifier.adapters:
        _check_logits(ensemble, statistics)
    if features:
        FeatureExtractor(classifier, Compute(torch.device("cpu"), "32-true"), portable=True).read(
            classifier.example(), features
        )


def _check_logits(ensemble: EnsemblePlan, statistics: Statistics) -> None:
    """A user's network may give a tuple, or ignore how many outputs it was asked for."""
    architecture, kept = ensemble.architecture, ensemble.kept[0]
    classifier = build_classifier(architecture, [kept], statistics).eval()
    wanted = 2, output_count(len(kept) + architecture.extra_outputs, architecture.turns)
    with torch.no_grad():
        given = classifier(classifier.example())
    if not isinstance(given, torch.Tensor) or given.shape != wanted:
        found = tuple(given.shape) if isinstance(given, torch.Tensor) else f"a {type(given).__name__}"
        raise OodloError(
            f"For two images, {architecture.model.target} gives {found}. Return logits of the shape {wanted}."
        )
