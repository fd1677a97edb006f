"""One member as a LightningModule: a network, or K heads on a trunk."""

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, cast

import torch
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from oodlo.detectors.base import BaseDetector, scores_of, votes_of
from oodlo.detectors.paper import Paper
from oodlo.errors import OodloError
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import read_outputs
from oodlo.method.losses import margin_entropy_loss
from oodlo.method.partition import as_classes
from oodlo.networks.classifier import Classifier, Member, copy_of
from oodlo.system.compute import Compute
from oodlo.training.batches import PairedBatch
from oodlo.training.collector import OF_TRAINING, Collector, Curves, images_of, logged_metrics
from oodlo.training.datamodule import LeaveOutDataModule
from oodlo.training.heads import GlobalBatch, HeadLayout, PassOutputs, fit_whitening, share_buffers, unfitted_whitening
from oodlo.training.loss import Loss, LossFunction, Terms, as_loss, terms_of
from oodlo.training.muon import Muon
from oodlo.training.namespaces import LightningModule
from oodlo.training.optimizers import Optimization, final_rate, restore_layouts, update_average, when_to_step
from oodlo.training.schedules import linear

_STEPS_BETWEEN_CHECKS = 50
_HYPERPARAMETERS = (
    "learning_rate", "final_learning_rate", "momentum", "weight_decay", "backbone_factor", "average_decay",
    "extra_outputs",
)  # fmt: skip


class LeaveOutModule(LightningModule):
    """One classifier of the ensemble, which learns its `kept` classes and to be unsure of the others.

    Fit it on a `LeaveOutDataModule`. It logs the loss and its terms as `train/NAME`, and `val/accuracy` and
    `val/ood/METRIC`. A subclass may write its own `training_step`, from `outputs` and `loss_of`.

    Args:
        network: any `nn.Module` from a batch of images to (N, len(kept)) logits.
        kept: the class of each logit, as the datamodule's `kept`.
        loss: an `oodlo.Loss`, or a function of `id_logits`, `labels` and `ood_logits`, and perhaps of `kept`. By
            default, Equation 1.
        optimizer: a class of torch.optim, or a function of the parameter groups. It is given `lr`, `momentum` and
            `weight_decay` if it takes them. By default, SGD.
        schedule: a class of torch.optim.lr_scheduler, or a function of the optimiser. It is given `total_steps`,
            `T_max` and the like if it takes them, and is stepped after every batch. By default the rate falls linearly.
        final_learning_rate: where the schedule ends. By default 0.0001, or a thousandth of a rate below that.
        backbone_factor: the bodies of oodlo's pretrained networks learn at this share of the rate.
        average_decay: such as 0.998. A moving average of the weights is then validated, and joins the ensemble.
        extra_outputs: how many further logits the network has, which are no class.
        detector: what scores the validation images. By default, Algorithm 2 on this member alone.
        fast_layout: lay weights and images out in memory as suits the device. The network must not call `view`.
        learning_rate: where the schedule begins.
        momentum: for an optimiser that has one.
        weight_decay: likewise.

    Attributes:
        losses: each head's copy of the loss. A network of your own is one head.
    """

    def __init__(
        self,
        network: nn.Module,
        kept: Iterable[int],
        *,
        loss: Loss | LossFunction = margin_entropy_loss,
        optimizer: Callable[..., Optimizer] | None = None,
        schedule: Callable[..., LRScheduler] | None = None,
        learning_rate: float = 0.1,
        final_learning_rate: float | None = None,
        momentum: float = 0.9,
        weight_decay: float = 0.0005,
        backbone_factor: float | None = None,
        average_decay: float | None = None,
        extra_outputs: int = 0,
        detector: BaseDetector | None = None,
        fast_layout: bool = False,
    ) -> None:
        super().__init__()
        self.kept = as_classes(kept, "kept")
        self.member = _as_classifier(network, self.kept)
        self._heads = HeadLayout(self.member, self.kept, extra_outputs)
        self.losses = nn.ModuleList()
        for classes, layer in zip(self.member.head_classes, self._heads.layers, strict=True):
            own = copy.deepcopy(as_loss(loss))
            own.attach(classes, layer)
            self.losses.append(own)
        self.average = copy_of(self.member).requires_grad_(False) if average_decay else None
        self._average_decay = average_decay
        final = final_rate(learning_rate) if final_learning_rate is None else final_learning_rate
        self.optimization = Optimization(
            optimizer or torch.optim.SGD,
            schedule or linear,
            learning_rate,
            final,
            momentum,
            weight_decay,
            backbone_factor,
        )
        self.save_hyperparameters(*_HYPERPARAMETERS)
        self.hparams["kept"] = list(self.kept)
        self.has_trained = False
        self._detector = detector or Paper()
        self._fast_layout = fast_layout
        self._layout: torch.memory_format | None = None
        self._needs_whitening = False
        self._curves = Curves()
        self._terms: list[Terms] = []
        self._extractor: FeatureExtractor | None = None
        self._collector: Collector | None = None
        self.validation_results: dict[str, Any] = {}

    def training_step(self, batch: PairedBatch, batch_idx: int = 0) -> Tensor:
        """Algorithm 1: learn from images of the kept classes, X_in, and of the left-out ones, X_ood."""
        # One pass: two would give BatchNorm separate ID and OOD statistics, which inference does not have.
        outputs = self.outputs(batch.images)  # The rows of X_in, and then those of X_ood.
        return self.loss_of(outputs, batch.labels)  # Equation 1, unless the module was given another loss.

    def outputs(self, images: Tensor) -> PassOutputs:
        """One pass of the network, with the features too where the loss or a step of your own may read them."""
        loss = cast(Loss, self.losses[0])
        return self._heads.run(loss.views(images), self._layout, loss.reads_features or not self._has_our_step)

    def loss_of(self, outputs: PassOutputs, labels: Tensor) -> Tensor:
        """The heads' mean loss on the global batch. The first images have these `labels`, and the rest are OOD."""
        if self._devices > 1:
            everyone = GlobalBatch(len(labels), len(outputs.logits), labels.device)
            outputs = outputs.map(everyone.outputs)
            labels = everyone.labels(labels)
        losses = []
        all_terms = [] if self._has_our_step else self._terms
        with torch.autocast(labels.device.type, enabled=False):
            for loss, batch in zip(self.losses, self._heads.batches(outputs, labels), strict=True):
                if len(batch.labels):  # A head without ID images in this batch sits the step out.
                    terms = terms_of(cast(Loss, loss), batch)
                    losses.append(terms.pop("loss"))
                    all_terms.append({name: value.detach() for name, value in terms.items()})
        self._terms = all_terms  # They join the curves after the step, which a growing list would have compiled anew.
        # DDP needs a gradient for every parameter, even of a loss that has sat the step out.
        idle = sum(0 * weights.sum() for weights in self.losses.parameters())
        return torch.stack(losses).mean() + idle

    def forward(self, images: Tensor) -> Tensor:
        """The network's logits."""
        return self.member(images)

    @property
    def network(self) -> nn.Module:
        """The network that was given."""
        return self.member.network if isinstance(self.member, Member) else self.member

    @property
    def result(self) -> Classifier:
        """What is validated and kept."""
        return self.member if self.average is None else self.average

    def configure_optimizers(self) -> OptimizerLRScheduler:
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise OodloError("The schedule needs to know when training ends. Give the Trainer max_epochs or max_steps.")
        # Lightning refuses to clip the gradients of a fused optimiser under mixed precision. And if float16
        # overflows in the first step, fused SGD skips it and leaves its momentum uninitialised.
        unfit = self.trainer.gradient_clip_val or self.trainer.precision == "16-mixed"
        fused = self.device.type in ("cpu", "cuda") and not unfit
        trained = [weights for name, weights in self.named_parameters() if not name.startswith("average.")]
        optimizer, schedule = self.optimization.create(self.member, self.losses, trained, int(steps), fused)
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(optimizer, Muon) and isinstance(data, LeaveOutDataModule):
            optimizer.scale_to_batch(data.pairing.batch_size * self.trainer.accumulate_grad_batches)
        stepping = when_to_step(schedule, self.trainer.check_val_every_n_epoch or 1)
        return {"optimizer": optimizer, "lr_scheduler": stepping}

    def setup(self, stage: str) -> None:
        data_kept = getattr(getattr(self.trainer, "datamodule", None), "kept", self.kept)
        if tuple(data_kept) != self.kept:
            raise OodloError(
                f"This member keeps the classes {list(self.kept)}, and its datamodule {list(data_kept)}. "
                "Give the member the datamodule's `kept`."
            )
        if self._fast_layout:
            self._layout = compute_of(self).memory_format
            self.to(memory_format=self._layout)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # `load_from_checkpoint` passes these to the constructor.
        checkpoint["hyper_parameters"] = {**checkpoint.get("hyper_parameters", {}), "kept": list(self.kept)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("hyper_parameters", {}).get("kept", self.kept)
        if tuple(stored) != self.kept:
            raise OodloError(
                f"The checkpoint is of a member that keeps the classes {list(stored)}, and this one keeps "
                f"{list(self.kept)}. Give each member its own checkpoint."
            )

    def on_train_start(self) -> None:
        self.has_trained = True
        restore_layouts(self.trainer.optimizers[0])
        self._needs_whitening = bool(unfitted_whitening(self.member))

    def on_train_epoch_start(self) -> None:
        self._curves = Curves()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self._has_our_step and not isinstance(batch, PairedBatch):
            raise OodloError("A LeaveOutModule trains on ID and OOD images together. Fit it on a LeaveOutDataModule.")
        if self._needs_whitening:
            self._fit_whitening(batch.images if isinstance(batch, PairedBatch) else images_of(batch))

    def _fit_whitening(self, images: Tensor) -> None:
        fit_whitening(self.member, images, self.trainer.strategy)
        if self.average is not None:
            fit_whitening(self.average, images, self.trainer.strategy)
        self._needs_whitening = False

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._note_terms()
        if outputs and "loss" in outputs:  # Lightning has divided it among the accumulated batches.
            self._curves.add({"loss": outputs["loss"] * self.trainer.accumulate_grad_batches})
        if self.average is not None and self._average_decay:
            update_average(self.average, self.member, self._average_decay, self.global_step)
        if (batch_idx + 1) % _STEPS_BETWEEN_CHECKS == 0:
            self._check_loss()

    def on_train_epoch_end(self) -> None:
        self.log_dict(self.training_curves(), sync_dist=True)

    def on_train_end(self) -> None:
        if self._devices > 1:
            share_buffers(self)

    def training_curves(self) -> dict[str, float]:
        """This epoch's means. `ood_term` is the loss less the ID cross-entropy."""
        self._note_terms()
        self._check_training()
        return {f"train/{name}": value for name, value in self._curves.means().items()}

    def _note_terms(self) -> None:
        for terms in self._terms:
            self._curves.add(terms)
        self._terms = []

    def on_validation_start(self) -> None:
        if self._devices > 1:
            share_buffers(self)
        self._check_training()

    def on_validation_epoch_start(self) -> None:
        self._collector = Collector(self.trainer.val_dataloaders, self)
        self._extractor = None  # A loop that has failed leaves one.

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Tensor]:
        images = images_of(batch)
        if not len(images):  # Another device has all of a last, small batch.
            return {"scores": torch.empty(0), "classes": torch.empty(0)}
        self._extractor = self._extractor or self.extractor(images, compute_of(self))
        outputs = read_outputs([self._extractor], images, self._detector.reads)
        scores = scores_of(self._detector, outputs)
        self._check(bool(scores.isfinite().all()))
        classes = votes_of(outputs)[:, self.kept].argmax(dim=1)
        return {"scores": scores, "classes": classes}

    def on_validation_batch_end(self, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        assert self._collector
        self._collector.add(dataloader_idx, batch, outputs["scores"], outputs.get("classes"))

    def on_validation_epoch_end(self) -> None:
        assert self._collector
        self.validation_results = logged_metrics(self._collector.images(), self, "val", OF_TRAINING)
        self.log_dict(self.training_curves(), logger=False, sync_dist=True)  # For callbacks that monitor them now.
        self._collector = None
        self._extractor = None

    def extractor(self, images: Tensor, compute: Compute) -> FeatureExtractor:
        """A copy of the `result` as it is now, to score inputs like these with."""
        example = None
        if not self.result.has_example:  # It is the user's own network, and may never have been tried.
            example = images[:2]
            self._heads.check(example.to(self.device))
        return FeatureExtractor(self.result, compute, portable=not self._fast_layout, example=example)

    @property
    def logit_classes(self) -> tuple[int, ...]:
        """What the `classes` that its steps return stand for."""
        return self.kept

    @property
    def _has_our_step(self) -> bool:
        return type(self).training_step is LeaveOutModule.training_step

    @property
    def _devices(self) -> int:
        return self._trainer.world_size if self._trainer else 1

    def _check_training(self) -> None:
        self._check_loss()
        sums = [value.sum() for value in self.member.state_dict().values() if _is_float(value)]
        self._check(bool(torch.stack(sums).isfinite().all()) if sums else True)

    def _check_loss(self) -> None:
        self._curves.settle()
        self._check(self._curves.is_finite)

    def _check(self, is_finite: bool) -> None:
        if not is_finite:
            raise OodloError(
                f"Training diverged in epoch {self.current_epoch + 1}: the loss or the network's values became NaN or "
                f"infinite. Lower recipe.learning_rate (now {self.optimization.learning_rate:g}), which is "
                "learning_rate= in Python, or set trainer.gradient_clip_val."
            )


def compute_of(module: LightningModule) -> Compute:
    """The device and precision of a module's Trainer, or without one its own device in float32."""
    trainer = module._trainer
    if trainer is None:
        return Compute(module.device, "32-true")
    precision = str(trainer.precision)
    return Compute(trainer.strategy.root_device, precision if precision.endswith("-mixed") else "32-true")


def _as_classifier(network: nn.Module, kept: tuple[int, ...]) -> Classifier:
    if not isinstance(network, nn.Module):
        raise OodloError(f"network must be an instance of torch.nn.Module, not {network!r}.")
    if len(kept) < 2:
        raise OodloError(f"A member must keep at least two classes, not {list(kept)}. Give the datamodule's `kept`.")
    return network if isinstance(network, Classifier) else Member(network, kept)


def _is_float(value: object) -> bool:
    """A lazy layer's parameters have no values before its first pass."""
    return isinstance(value, Tensor) and not torch.nn.parameter.is_lazy(value) and value.is_floating_point()
