"""Out-of-distribution detection with an ensemble of leave-out classifiers (Vyas et al., ECCV 2018).

The names in `__all__` are the public Python API. They load on first use, so that the command line
can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from oodlo.cli.script import run
    from oodlo.data.images import Dataset, ImageSet
    from oodlo.deploy.predictor import Detector, Predictions, Predictor, load
    from oodlo.detectors.protocol import BaseDetector
    from oodlo.errors import OodloError
    from oodlo.evaluation.callback import OODEvaluation
    from oodlo.method.losses import margin_entropy_loss
    from oodlo.method.metrics import ood_metrics

__version__ = "0.3.0"
__all__ = [
    "BaseDetector",
    "Dataset",
    "Detector",
    "ImageSet",
    "OODEvaluation",
    "OodloError",
    "Predictions",
    "Predictor",
    "load",
    "margin_entropy_loss",
    "ood_metrics",
    "run",
]

_HOMES = {
    "cli.script": ["run"],
    "data.images": ["Dataset", "ImageSet"],
    "deploy.predictor": ["Detector", "Predictions", "Predictor", "load"],
    "detectors.protocol": ["BaseDetector"],
    "errors": ["OodloError"],
    "evaluation.callback": ["OODEvaluation"],
    "method.losses": ["margin_entropy_loss"],
    "method.metrics": ["ood_metrics"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"oodlo.{home}"), name)
    raise AttributeError(f"module 'oodlo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
