"""Try each distinct network, loss and detector once, so that a fault shows before training and not after it."""

from collections.abc import Sequence

import torch

from oodlo.cli.jobs import Point
from oodlo.components import bind
from oodlo.data.library import Library
from oodlo.detection.compute import Compute
from oodlo.detection.member import build_classifier
from oodlo.detection.scorer import Scorer, score_of
from oodlo.detector_settings import DetectorSettings
from oodlo.evaluation.external import new_external
from oodlo.files import json_digest
from oodlo.settings import Settings


def check_components(points: Sequence[Point], library: Library) -> None:
    tried = set()
    for settings in (point.settings for point in points):
        needs_features = _check_detector(settings)
        score_of(settings.selection, "selection")
        logits = torch.zeros(2, 2 + settings.loss.extra_outputs)
        loss = bind(settings.loss.target, settings.loss.options, "loss", supplied=3)
        loss(logits, torch.arange(2), logits if settings.loss.uses_left_out else logits[:0])
        if (model := json_digest([settings.model.plain(), settings.trunk.plain(), needs_features])) not in tried:
            tried.add(model)
            _check_network(settings, library, needs_features)


def _check_detector(settings: Settings) -> bool:
    """Returns whether it reads features."""
    if not isinstance(settings.detector, DetectorSettings):
        return new_external(settings.detector)[1] == "features"
    score_of(settings.detector.candidates(settings.tuning)[0].rule)
    return settings.detector.features is not None


def _check_network(settings: Settings, library: Library, needs_features: bool) -> None:
    height, width, channels = library.dataset(settings).train.shape
    statistics = [0.0] * channels, [1.0] * channels
    classifier = build_classifier(settings.model, [(0, 1)], 0, settings.trunk.branch_depth, statistics)
    if needs_features:
        scorer = Scorer(classifier, Compute(torch.device("cpu"), "32-true"))
        scorer.read(torch.zeros(1, channels, height, width), [], features=True)
