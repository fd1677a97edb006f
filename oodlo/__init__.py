"""Out-of-distribution detection with an ensemble of leave-out classifiers (Vyas et al., ECCV 2018).

The names in `__all__` are the public Python API. They load on first use, so that the command line
can answer without importing torch.
"""

from typing import TYPE_CHECKING

from oodlo.system.lazy import lazy_names

if TYPE_CHECKING:
    from oodlo.data.images import Dataset, ImageSet
    from oodlo.deploy.predictions import Predictions
    from oodlo.deploy.predictor import Predictor, load
    from oodlo.detectors.base import BaseDetector
    from oodlo.errors import OodloError
    from oodlo.evaluation.callback import OODEvaluation
    from oodlo.method.losses import margin_entropy_loss
    from oodlo.method.partition import partition
    from oodlo.metrics.definitions import ood_metrics
    from oodlo.runner.fit import fit
    from oodlo.runner.report.frame import predictions, results
    from oodlo.runner.run import run
    from oodlo.training.datamodule import LeaveOutDataModule
    from oodlo.training.ensemble import LeaveOutEnsemble
    from oodlo.training.loss import Loss, LossBatch
    from oodlo.training.module import LeaveOutModule

__version__ = "0.4.0"
__all__ = [
    "BaseDetector",
    "Dataset",
    "ImageSet",
    "LeaveOutDataModule",
    "LeaveOutEnsemble",
    "LeaveOutModule",
    "Loss",
    "LossBatch",
    "OODEvaluation",
    "OodloError",
    "Predictions",
    "Predictor",
    "fit",
    "load",
    "margin_entropy_loss",
    "ood_metrics",
    "partition",
    "predictions",
    "results",
    "run",
]

_HOMES = {
    "BaseDetector": "detectors.base",
    "Dataset": "data.images",
    "ImageSet": "data.images",
    "LeaveOutDataModule": "training.datamodule",
    "LeaveOutEnsemble": "training.ensemble",
    "LeaveOutModule": "training.module",
    "Loss": "training.loss",
    "LossBatch": "training.loss",
    "OODEvaluation": "evaluation.callback",
    "OodloError": "errors",
    "Predictions": "deploy.predictions",
    "Predictor": "deploy.predictor",
    "fit": "runner.fit",
    "load": "deploy.predictor",
    "margin_entropy_loss": "method.losses",
    "ood_metrics": "metrics.definitions",
    "partition": "method.partition",
    "predictions": "runner.report.frame",
    "results": "runner.report.frame",
    "run": "runner.run",
}
__getattr__ = lazy_names(__name__, _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
