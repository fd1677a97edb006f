"""What an ensemble's classifiers are given: pixels, or a frozen backbone's cached features. It is chosen here, once."""

from oodlo.ensemble.compute import Compute
from oodlo.inputs.features import FeatureSource
from oodlo.inputs.pixels import PixelSource
from oodlo.runs.ensemble import EnsemblePlan

InputSource = PixelSource


def input_source(ensemble: EnsemblePlan, compute: Compute) -> InputSource:
    return (FeatureSource if ensemble.architecture.frozen else PixelSource)(ensemble, compute)
