"""The built-in detectors. Configs and bundles name them by these paths, so the paths are fixed."""

from typing import TYPE_CHECKING

from oodlo.lazy import lazy_names

if TYPE_CHECKING:
    from oodlo.detectors.adascale import AdaSCALE
    from oodlo.detectors.blocks import BlockCosine
    from oodlo.detectors.frames import UsualFrame
    from oodlo.detectors.hybrid import Hybrid
    from oodlo.detectors.on_features import Neighbours, UnitMahalanobis, WhitenedCosine
    from oodlo.detectors.paper import MSP, ODIN, Paper
    from oodlo.detectors.patches import NearestPatch
    from oodlo.detectors.rotations import Turns
    from oodlo.detectors.sum import Sum
    from oodlo.detectors.typicality import Typicality

__all__ = [
    "MSP",
    "ODIN",
    "AdaSCALE",
    "BlockCosine",
    "Hybrid",
    "NearestPatch",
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
    "Hybrid": "hybrid",
    "MSP": "paper",
    "NearestPatch": "patches",
    "Neighbours": "on_features",
    "ODIN": "paper",
    "Paper": "paper",
    "Sum": "sum",
    "Turns": "rotations",
    "Typicality": "typicality",
    "UnitMahalanobis": "on_features",
    "UsualFrame": "frames",
    "WhitenedCosine": "on_features",
}
__getattr__ = lazy_names(__name__, _HOMES)
