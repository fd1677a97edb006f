"""Pixels, or a frozen backbone's cached features. It is chosen here, and nowhere else."""

import numpy as np

from oodlo.data.images import ImageSet
from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.frozen_trunk import FrozenTrunk
from oodlo.ensemble.trained import TrainedEnsemble
from oodlo.inputs.features import FeatureSource, FeatureTraining
from oodlo.inputs.options import ReadOptions
from oodlo.inputs.pixels import PixelSource, PixelTraining
from oodlo.specs.sections import Component


def training_inputs(
    member: Classifier, model: Component, train: ImageSet, rows: np.ndarray, options: ReadOptions
) -> PixelTraining:
    """For a new member that was built from `model`, and is to learn from these rows."""
    if isinstance(member, FrozenTrunk):
        return FeatureTraining(member, model, train, rows, options)
    return PixelTraining(member, options)


def output_source(ensemble: TrainedEnsemble, options: ReadOptions) -> PixelSource:
    if ensemble.architecture.frozen:
        return FeatureSource(ensemble, options)
    return PixelSource(ensemble, options)
