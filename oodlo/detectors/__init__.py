"""The built-in detectors. Configs and bundles name them by these paths, so the paths are fixed."""

from typing import TYPE_CHECKING

from oodlo.system.lazy import lazy_names

if TYPE_CHECKING:
    from oodlo.detectors.adascale import AdaSCALE
    from oodlo.detectors.blocks import BlockCosine
    from oodlo.detectors.on_embeddings import MCM, NegLabel
    from oodlo.detectors.on_features import Neighbours, Typicality, UnitMahalanobis, WhitenedCosine
    from oodlo.detectors.paper import MSP, ODIN, MutualInformation, Paper
    from oodlo.detectors.patches import NearestPatch, UsualFrame
    from oodlo.detectors.sum import Hybrid, Sum
    from oodlo.detectors.turns import Turns

__all__ = [
    "MCM",
    "MSP",
    "ODIN",
    "AdaSCALE",
    "BlockCosine",
    "Hybrid",
    "MutualInformation",
    "NearestPatch",
    "NegLabel",
    "Neighbours",
    "Paper",
    "Sum",
    "Turns",
    "Typicality",
    "UnitMahalanobis",
    "UsualFrame",
    "WhitenedCosine",
]

_HOMES = {
    "AdaSCALE": "adascale",
    "BlockCosine": "blocks",
    "Hybrid": "sum",
    "MCM": "on_embeddings",
    "MSP": "paper",
    "MutualInformation": "paper",
    "NegLabel": "on_embeddings",
    "NearestPatch": "patches",
    "Neighbours": "on_features",
    "ODIN": "paper",
    "Paper": "paper",
    "Sum": "sum",
    "Turns": "turns",
    "Typicality": "on_features",
    "UnitMahalanobis": "on_features",
    "UsualFrame": "patches",
    "WhitenedCosine": "on_features",
}
__getattr__ = lazy_names(__name__, _HOMES)
