"""Where a member's training starts."""

import torch

from oodlo.data.images import channel_statistics
from oodlo.data.pretraining import pretrained_state
from oodlo.ensemble.building import build_classifier
from oodlo.ensemble.classifier import Classifier
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.training.datamodule import Stream, generator


def new_member(ensemble: EnsemblePlan, index: int) -> Classifier:
    settings, pretraining, state = ensemble.settings, ensemble.pretraining, None
    if pretraining:
        statistics = list(pretraining.inputs.mean), list(pretraining.inputs.deviation)
        state = pretrained_state(settings.model, pretraining, settings.download.enabled) if pretraining.sha256 else None
    else:
        statistics = channel_statistics(ensemble.dataset.train.images, ensemble.split[0])
    torch.manual_seed(generator(settings, index, Stream.WEIGHTS).integers(2**63))
    return build_classifier(ensemble.architecture, ensemble.heads(index), statistics, state)
