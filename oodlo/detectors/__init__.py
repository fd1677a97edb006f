"""The built-in detectors, one in each file. Configs and bundles name them by these paths, so the paths are fixed."""

from oodlo.detectors.cosine import WhitenedCosine
from oodlo.detectors.hybrid import Hybrid
from oodlo.detectors.mahalanobis import UnitMahalanobis
from oodlo.detectors.msp import MSP
from oodlo.detectors.neighbours import Neighbours
from oodlo.detectors.odin import ODIN
from oodlo.detectors.paper import Paper
from oodlo.detectors.sum import Sum
from oodlo.detectors.turns import Turns
from oodlo.detectors.typicality import Typicality

__all__ = [
    "MSP",
    "ODIN",
    "Hybrid",
    "Neighbours",
    "Paper",
    "Sum",
    "Turns",
    "Typicality",
    "UnitMahalanobis",
    "WhitenedCosine",
]
