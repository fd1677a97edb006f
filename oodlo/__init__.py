"""Out-of-distribution detection with an ensemble of leave-out classifiers (Vyas et al., ECCV 2018).

The names in `__all__` are the public Python API. They load on first use, so that the command line
can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from oodlo.data.images import Dataset, ImageSet
    from oodlo.detection.detector import Detector, Predictions, load
    from oodlo.errors import OodloError
    from oodlo.evaluation.callback import OODEvaluation
    from oodlo.method.losses import margin_entropy_loss
    from oodlo.method.metrics import ood_metrics

__version__ = "0.1.0"
__all__ = [
    "Dataset",
    "Detector",
    "ImageSet",
    "OODEvaluation",
    "OodloError",
    "Predictions",
    "load",
    "margin_entropy_loss",
    "ood_metrics",
]

_HOMES = {
    "Dataset": "oodlo.data.images",
    "Detector": "oodlo.detection.detector",
    "ImageSet": "oodlo.data.images",
    "OODEvaluation": "oodlo.evaluation.callback",
    "OodloError": "oodlo.errors",
    "Predictions": "oodlo.detection.detector",
    "load": "oodlo.detection.detector",
    "margin_entropy_loss": "oodlo.method.losses",
    "ood_metrics": "oodlo.method.metrics",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'oodlo' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
