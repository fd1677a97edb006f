"""The evaluation callback: for `oodlo evaluate`, and for a user's own Trainer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from pytorch_lightning import Trainer
from torch import Tensor

from oodlo.detectors.base import BaseDetector, score_batch, with_checked_reads
from oodlo.detectors.paper import Paper
from oodlo.errors import OodloError
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import LogitReader, OutputReader, Outputs, read_outputs
from oodlo.metrics.definitions import Metrics, own_metric
from oodlo.metrics.per_image import ImageResults
from oodlo.networks.adapter import as_logits, gives_probabilities
from oodlo.networks.classifier import Member
from oodlo.training.collector import Collector, images_of, listed_loaders, logged_metrics, wrong_loaders_error
from oodlo.training.module import LeaveOutModule, compute_of
from oodlo.training.namespaces import Callback, LightningModule


@runtime_checkable
class _Predictor(Protocol):
    """What `oodlo.fit` and `oodlo.load` give. It has its own copy of the network."""

    def _predict_quietly(self, images: Any, **options: Any) -> Any: ...


class OODEvaluation(Callback):
    """Logs accuracy, ECE, AURC, AUGRC, OSCR and the metrics of `ood_metrics` in `validate`, `test` and `fit`.

    One loader holds the in-distribution images: the one named `test`, `val` or `id`, or else the first. Each of the
    others is an OOD set. Batches are
    `(images, labels)` or images alone. If the step returns a mapping with `scores` (higher means more
    in-distribution) and perhaps `classes` and `confidences`, these are used.
    A `LeaveOutEnsemble` is scored by Algorithm 2.
    Any other module's `forward` must give logits, and is scored as one member. Under DDP every image counts once.

    Args:
        ood_sets: the names of the OOD loaders. By default they are the keys of a mapping of loaders,
            or else `ood_1`, `ood_2` and so on.
        epsilon: ε, in the units of the module's input. Pixels in [0, 1] are assumed by the default.
        temperature: T.
        score: `softmax`, `entropy` or `softmax_entropy`.
        detector: what scores in place of Algorithm 2, once it is fitted: what `oodlo.fit` or `oodlo.load` gives, an
            `oodlo.BaseDetector`, or one of pytorch-ood's, whose sign is then turned.
        metrics: your own, by name. Each is a function of the ID set's results, or of those and an OOD set's.
        name: tells several of these callbacks apart. The figures are then logged as `test/NAME/...`.

    Attributes:
        results: `{"accuracy": ..., "classification": ..., "ood": {name: metrics}}` of the last loop, in percent.
        scores: the float64 scores of the last loop, under `id` and the name of each OOD set.
    """

    def __init__(
        self,
        ood_sets: Sequence[str] | None = None,
        *,
        epsilon: float = 0.002,
        temperature: float = 1000.0,
        score: str = "softmax_entropy",
        detector: Any = None,
        metrics: Mapping[str, Callable[..., float | None]] | None = None,
        name: str | None = None,
    ) -> None:
        self.name = name
        self._is_probed = False
        self.metrics = Metrics()
        for key, function in (metrics or {}).items():
            self.metrics |= own_metric(key, function)
        if isinstance(ood_sets, str):
            ood_sets = [ood_sets]
        self._given_names = None if ood_sets is None else list(ood_sets)
        if detector is not None and (epsilon, temperature, score) != (0.002, 1000.0, "softmax_entropy"):
            raise OodloError(
                "epsilon, temperature and score are the paper's, and `detector` takes its place. Give one."
            )
        if isinstance(detector, type) or not (
            detector is None or isinstance(detector, BaseDetector) or hasattr(detector, "predict")
        ):
            raise OodloError(f"detector must be a fitted detector, such as what oodlo.fit returns, not {detector!r}.")
        if isinstance(detector, BaseDetector):
            with_checked_reads(detector)
        self._detector: Any = Paper(epsilon, temperature, score=score) if detector is None else detector
        self._has_own_detector = detector is not None
        self._reader: OutputReader | None = None
        self._collector: Collector | None = None
        self.images: dict[str, ImageResults] = {}
        self.results: dict[str, Any] = {}
        self.scores: dict[str, np.ndarray] = {}

    def judge(self, module: LightningModule, outputs: Any, batch: Any) -> tuple[Tensor, Tensor | None]:
        """A batch's scores, and its predicted classes if they are known."""
        scored = self._scored(module, outputs, batch)
        return scored["scores"], scored.get("classes")

    def _scored(self, module: LightningModule, outputs: Any, batch: Any) -> Mapping[str, Any]:
        if isinstance(outputs, Mapping) and "scores" in outputs and not self._has_own_detector:
            return outputs
        if not isinstance(self._detector, BaseDetector):
            return self._predicted(module, images_of(batch))
        if not isinstance(outputs, Outputs):
            self._check_logits(module, images_of(batch))
            self._reader = self._reader or self._reader_of(module, images_of(batch))
            outputs = read_outputs([self._reader], images_of(batch), self._detector.reads)
        return score_batch(self._detector, outputs)

    def _reader_of(self, module: LightningModule, images: Tensor) -> OutputReader:
        """A detector of the user's may ask for features, which are read from a copy of the module as it is now."""
        if not self._has_own_detector:
            return LogitReader(module)
        if isinstance(module, LeaveOutModule):
            return module.extractor(images, compute_of(module))
        member = Member(module, range(as_logits(module(images[:2]), 2).shape[1]))
        return FeatureExtractor(member, compute_of(module), portable=True, example=images[:2])

    def _predicted(self, module: LightningModule, images: Tensor) -> dict[str, Tensor]:
        """By a detector that has a network of its own."""
        with torch.inference_mode(False), torch.no_grad():
            if not isinstance(self._detector, _Predictor):  # One of pytorch-ood's.
                scores = -self._detector.predict(images.clone()).detach()
                return {"scores": scores, "classes": as_logits(module(images), 2).argmax(dim=1)}
            given = self._detector._predict_quietly(images.clone())
        arrays = {"scores": given.scores, "classes": given.labels, "confidences": given.confidences}
        return {name: torch.as_tensor(array) for name, array in arrays.items()}

    def _check_logits(self, module: LightningModule, images: Tensor) -> None:
        if not self._is_probed and gives_probabilities(module, images[:2]):
            raise OodloError(
                "The module's `forward` ends in a softmax or a sigmoid, and the score needs logits. Leave that out, "
                "or return {'scores': ..., 'classes': ...} from the step."
            )
        self._is_probed = True

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        names = [each.name for each in trainer.callbacks if isinstance(each, OODEvaluation)]  # type: ignore[attr-defined]
        if names.count(self.name) > 1:
            raise OodloError("Several OODEvaluation callbacks would log their mean. Give each its own name=.")

    def _start(self, loaders: Any, module: LightningModule, required: bool) -> None:
        self._collector = None
        self._reader = None
        count = len(listed_loaders(loaders))
        accuracy_only = self._given_names == []
        if count >= 2 or accuracy_only:
            self._check_follows_training(module)
            self._collector = Collector(loaders, module, self._given_names)
        elif required:  # In `fit`, the OOD sets may be kept for `test`.
            raise wrong_loaders_error(count, self._given_names or [])

    def _check_follows_training(self, module: LightningModule) -> None:
        if isinstance(self._detector, _Predictor) and module.trainer.state.fn == "fit":
            raise OodloError(
                "A detector from oodlo.fit or oodlo.load has its own copy of the network, so its figures would not "
                "follow this training. Use it in trainer.test or trainer.validate, or give an oodlo.BaseDetector."
            )

    def _collect(self, module: LightningModule, outputs: Any, batch: Any, loader: int) -> None:
        if not self._collector:
            return
        if type(self).judge is not OODEvaluation.judge:  # A subclass's scores come without confidences.
            self._collector.add(loader, batch, *self.judge(module, outputs, batch))
            return
        scored = self._scored(module, outputs, batch)
        self._collector.add(loader, batch, scored["scores"], scored.get("classes"), scored.get("confidences"))

    def _finish(self, module: LightningModule, prefix: str) -> None:
        if not self._collector:
            return
        self.images = self._collector.images()
        self._reader = None
        self._collector = None
        self.scores = {name: own.scores for name, own in self.images.items()}
        self.results = logged_metrics(self.images, module, "/".join(filter(None, (prefix, self.name))), self.metrics)

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer.val_dataloaders, pl_module, required=trainer.state.fn != "fit")

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start(trainer.test_dataloaders, pl_module, required=True)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._collect(pl_module, outputs, batch, dataloader_idx)

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(pl_module, "val")

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(pl_module, "test")
