"""The built-in detectors. Configs and bundles name them by these paths, so the paths are fixed."""

from oodlo.detectors.blocks import BlockCosine
from oodlo.detectors.on_features import Neighbours, UnitMahalanobis, WhitenedCosine
from oodlo.detectors.paper import MSP, ODIN, Paper
from oodlo.detectors.patches import NearestPatch
from oodlo.detectors.rotations import Turns
from oodlo.detectors.sum import Sum
from oodlo.detectors.typicality import Hybrid, Typicality

__all__ = [
    "MSP",
    "ODIN",
    "BlockCosine",
    "Hybrid",
    "NearestPatch",
    "Neighbours",
    "Paper",
    "Sum",
    "Turns",
    "Typicality",
    "UnitMahalanobis",
    "WhitenedCosine",
]
