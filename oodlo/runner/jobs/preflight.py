"""Try each distinct component once, so that a fault shows before training and not after it."""

import logging
from collections.abc import Iterable

import numpy as np
import torch
from torch import nn

from oodlo.detectors.factory import build_detector
from oodlo.errors import OodloError
from oodlo.features.encoder import Encoder
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import FEATURES, PIXEL_STATISTICS, OutputKind, Patches
from oodlo.networks.assembly import build_classifier, build_heads
from oodlo.networks.classifier import Member, Statistics
from oodlo.networks.rotations import output_count
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.evaluation import build_metrics
from oodlo.runner.plans.pretraining import pretrained_state
from oodlo.runner.steps.ensembles import build_augmentation, encoder_of
from oodlo.runner.steps.members import checkpoint_member, new_member
from oodlo.runner.store.own_code import running_code_of
from oodlo.runner.tracking.loggers import build_logger
from oodlo.system.components import Component, locate
from oodlo.system.compute import Compute
from oodlo.system.files import json_digest

log = logging.getLogger(__name__)

_CPU = Compute(torch.device("cpu"), "32-true")


def check_components(ensembles: Iterable[EnsemblePlan], encoder: Encoder | None = None) -> None:
    """`encoder` is theirs, if the caller has it already."""
    plans = list(ensembles)
    with running_code_of(plan.settings for plan in plans):
        _check(plans, encoder)


def _check(ensembles: Iterable[EnsemblePlan], encoder: Encoder | None) -> None:
    networks: dict[str, tuple[EnsemblePlan, list[OutputKind]]] = {}
    modules = set()
    for ensemble in ensembles:
        settings = ensemble.settings
        reads = build_detector(settings.detector.candidates(settings.tuning)[0]).reads
        build_detector(settings.selection.detector, "selection")
        compares_features = any(kind in (FEATURES, PIXEL_STATISTICS) or isinstance(kind, Patches) for kind in reads)
        if len(ensemble.dataset.classes) == 1 and not compares_features:
            raise OodloError(
                f"With one class, detector={settings.detector.name} would accept everything. Use detector=cosine."
            )
        if settings.watchers or settings.trainer.model_dump().get("callbacks"):
            from oodlo.runner.steps.lightning_trainer import users_callbacks  # This imports Lightning.

            users_callbacks(settings)
        build_metrics(settings)
        if isinstance(settings.logger, Component):
            build_logger(settings, "", "")
        if ensemble.folder not in modules:
            modules.add(ensemble.folder)
            _check_module(ensemble)
        parts = [settings.checkpoint, settings.augmentation, ensemble.architecture, settings.model]
        _, features = networks.setdefault(json_digest([part.plain() for part in parts]), (ensemble, []))
        features += [kind for kind in reads if isinstance(kind, str | Patches) and kind not in features]
    for ensemble, features in networks.values():
        if frozen := encoder or encoder_of(ensemble):
            _check_encoder(ensemble, frozen, features)
        else:
            _check_network(ensemble, features)


def _check_encoder(ensemble: EnsemblePlan, encoder: Encoder, features: list[OutputKind]) -> None:
    with torch.random.fork_rng(devices=[]):
        heads = build_heads(ensemble.architecture, [(0, 1)], encoder.shapes, ((), ()))
    for kind in features:
        if isinstance(kind, Patches):
            kind.among(encoder.patch_shapes)
    of_vectors = [kind for kind in features if kind != PIXEL_STATISTICS and not isinstance(kind, Patches)]
    extractor = FeatureExtractor(heads.heads_after(heads.input_norm), _CPU, portable=True)
    extractor.read(torch.ones(2, sum(heads.input_norm.widths)), of_vectors)


def _is_trained(ensemble: EnsemblePlan) -> bool:
    return all(ensemble.folder.member(index).is_done() for index in ensemble.settings.members)


def _check_module(ensemble: EnsemblePlan) -> None:
    """The module with its loss, optimiser and schedule, on a stand-in for the network."""
    settings = ensemble.settings
    kept = ensemble.kept[0]
    if len(kept) < 2 or not settings.trains or _is_trained(ensemble):
        return
    from oodlo.runner.steps.building import build_module, module_class  # These import Lightning.
    from oodlo.training.module import LeaveOutModule

    module_class(settings.module)
    outputs = output_count(len(kept) + settings.loss.extra_outputs, settings.turns.outputs)
    with torch.random.fork_rng(devices=[]):
        member = Member(nn.Sequential(nn.Flatten(), nn.Linear(4, outputs)), sorted(kept))
        member.rotations = settings.turns.outputs
        images = torch.rand(4, 1, 2, 2)
        module = build_module(settings, member.adapt(images), LeaveOutModule)
        if not isinstance(locate(settings.loss.target, "loss"), type):  # A class may fit the real features alone.
            module.loss_of(module.outputs(images), torch.arange(2))
    module.optimization.create(member, module.losses, module.parameters(), steps=100)


def _check_network(ensemble: EnsemblePlan, features: list[OutputKind]) -> None:
    settings = ensemble.settings
    images = ensemble.dataset.train
    augmentation = build_augmentation(ensemble)
    choices = augmentation.draw(np.random.default_rng(0), 1)
    augmentation.apply(torch.zeros(1, *images.shape, dtype=torch.uint8), torch.from_numpy(choices))
    from_checkpoint = settings.members if settings.checkpoint.path else ()
    for index in from_checkpoint:
        if not ensemble.folder.member(index).is_done():
            with torch.random.fork_rng(devices=[]):
                (new_member if settings.trains else checkpoint_member)(ensemble, index)
    state = None
    pretraining = ensemble.pretraining
    if (
        pretraining
        and pretraining.sha256
        and not (_is_trained(ensemble) or settings.checkpoint.path or settings.is_zero_shot)
    ):
        state = pretrained_state(settings.model, pretraining, settings.download.enabled)
    inputs = 3 if pretraining else images.shape.channels
    statistics = [0.0] * inputs, [1.0] * inputs
    classifier = build_classifier(ensemble.architecture.without_tiles(), [(0, 1)], statistics, state)
    if classifier.adapters:
        _check_logits(ensemble, statistics)
    if FEATURES in features and isinstance(classifier, Member) and classifier.adapters:
        source = classifier.adapters[0].features_in_words
        log.info("The detector's features are %s. To choose a module, set scoring.feature_layer.", source)
    if features:
        FeatureExtractor(classifier, _CPU, portable=True).read(classifier.example(), features)


def _check_logits(ensemble: EnsemblePlan, statistics: Statistics) -> None:
    """A user's network may ignore how many outputs it was asked for."""
    architecture = ensemble.architecture
    kept = ensemble.kept[0]
    classifier = build_classifier(architecture, [kept], statistics).eval()
    wanted = 2, output_count(len(kept) + architecture.extra_outputs, architecture.turns)
    with torch.no_grad():
        given = classifier(classifier.example())
    if given.shape != wanted:
        raise OodloError(
            f"For two images, {architecture.model.target} gives {tuple(given.shape)}. Return logits of {wanted}."
        )
