"""One member as a LightningModule."""

import copy
import math
from typing import Any

import torch
import torch.distributed
import torch.nn.functional as F
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim import Optimizer

from oodlo.config.settings import Settings
from oodlo.detectors.building import build_detector
from oodlo.detectors.protocol import judge
from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.reader import Reader, read_outputs
from oodlo.errors import OodloError
from oodlo.interruption import raise_if_interrupted
from oodlo.method.scores import entropy
from oodlo.method.turns import TURNS, class_and_turn_logits, turned
from oodlo.networks.backbone import Body
from oodlo.training.aids import normalise_features, normalised_logits, update_average
from oodlo.training.datamodule import PairedBatch
from oodlo.training.recipe import build_loss, build_optimizer, build_schedule

# Reading the loss makes the CPU wait for the GPU, so it is not done at every step.
_STEPS_BETWEEN_CHECKS = 50
_CURVES = ("loss", "cross_entropy", "ood_term", "entropy_id", "entropy_ood")


class LeaveOutModule(LightningModule):
    def __init__(self, member: Classifier, settings: Settings, compute: Compute) -> None:
        super().__init__()
        self.member = member.to(memory_format=compute.memory_format)
        self.settings, self.compute = settings, compute
        self.average = copy.deepcopy(self.member).requires_grad_(False) if settings.recipe.average_decay else None
        self.loss = build_loss(settings)
        self._feature_norm_due = settings.recipe.feature_norm
        self._detector = build_detector(settings.selection.detector, "selection")
        self._steps: list[Tensor] = []
        self._reader: Reader | None = None

    @property
    def result(self) -> Classifier:
        """What is validated and kept."""
        return self.member if self.average is None else self.average

    def forward(self, images: Tensor) -> Tensor:
        """(N, outputs), or with turns (N, turn, outputs)."""
        views = torch.cat(turned(images)) if self.member.turns else images
        logits = self.member(views.contiguous(memory_format=self.compute.memory_format))
        return logits.unflatten(0, (TURNS, len(images))).transpose(0, 1) if self.member.turns else logits

    def on_train_batch_start(self, batch: PairedBatch, batch_idx: int) -> None:
        if self._feature_norm_due:  # The final layers are found by watching images pass.
            normalise_features(self.member, batch.images[:1], self._feature_norm_due)
            self._feature_norm_due = None

    def training_step(self, batch: PairedBatch) -> Tensor:
        # One pass: two would give BatchNorm separate ID and OOD statistics, which inference does not have.
        logits = self._global_batch(self(batch.images).float(), batch.global_size)
        with torch.autocast(logits.device.type, enabled=False):
            loss, curves = self._loss_and_curves(logits, batch)
        self._steps.append(curves)
        return loss

    def _loss_and_curves(self, logits: Tensor, batch: PairedBatch) -> tuple[Tensor, Tensor]:
        return self._head_loss(logits[: len(batch.labels)], batch.labels, logits[len(batch.labels) :])

    def _head_loss(self, inside: Tensor, labels: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
        inside, outside = (normalised_logits(each, self.settings.recipe.logit_norm) for each in (inside, outside))
        if not self.member.turns:
            return self._class_loss(inside, labels, outside)
        (classes, turns), (outer_classes, outer_turns) = (
            class_and_turn_logits(each, self.member.turns) for each in (inside, outside)
        )
        views = labels[:, None].expand(classes.shape[:2]).flatten()
        loss, curves = self._class_loss(classes.flatten(0, 1), views, outer_classes.flatten(0, 1))
        # The turn is learnt under the same loss, so the turn of a left-out image is to be unclear too.
        truth = torch.arange(TURNS, device=labels.device).repeat(len(labels))
        unclear = outer_turns[: 0 if self.settings.loss.extra_outputs else None].flatten(0, 1)
        loss = loss + self.settings.turns.weight * self._class_loss(turns.flatten(0, 1), truth, unclear)[0]
        return loss, torch.cat([loss.detach()[None], curves[1:]])

    def _class_loss(self, inside: Tensor, labels: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
        # A batch for a shared trunk may happen to lack one head's left-out classes.
        lacks_ood = self.settings.loss.uses_left_out and not len(outside)
        loss = F.cross_entropy(inside, labels) if lacks_ood else self.loss(inside, labels, outside)
        with torch.no_grad():
            id_term = F.cross_entropy(inside, labels)
            return loss, torch.stack([loss, id_term, loss - id_term, entropy(inside).mean(), entropy(outside).mean()])

    def _global_batch(self, own: Tensor, size: int) -> Tensor:
        """Every device's logits, so that the hinge, or any other loss, sees the global batch."""
        devices = self.trainer.world_size
        if devices == 1:
            return own
        rows = slice(self.global_rank, None, devices)
        logits = own.new_zeros(size, *own.shape[1:])
        logits[rows] = own.detach()
        torch.distributed.all_reduce(logits)
        # This adds zero, and the gradient of our rows. DDP averages gradients, which the factor undoes.
        logits[rows] += devices * (own - own.detach())
        return logits

    def on_train_start(self) -> None:
        # A checkpoint from another kind of device may have another layout, which a fused optimiser cannot take.
        for parameter, state in self.trainer.optimizers[0].state.items():
            for name, value in state.items():
                if isinstance(value, Tensor) and value.ndim and value.shape == parameter.shape:
                    state[name] = torch.empty_like(parameter).copy_(value)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        raise_if_interrupted()
        if self.average is not None and (decay := self.settings.recipe.average_decay):
            update_average(self.average, self.member, decay, self.global_step)
        if batch_idx % _STEPS_BETWEEN_CHECKS == _STEPS_BETWEEN_CHECKS - 1:
            self._check_finite(torch.stack(self._steps[-_STEPS_BETWEEN_CHECKS:])[:, 0])

    def take_curves(self) -> dict[str, float]:
        """The means over the steps since the last call. `ood_term` is the loss less the ID cross-entropy."""
        self._check_training()
        means = dict(zip(_CURVES, torch.stack(self._steps).nanmean(dim=0).tolist(), strict=True))
        self._steps.clear()
        return {name: value for name, value in means.items() if not math.isnan(value)}

    def _check_training(self) -> None:
        if self._steps:
            self._check_finite(torch.stack(self._steps)[:, 0])
        self._check_finite(
            torch.stack([value.sum() for value in self.member.state_dict().values() if value.is_floating_point()])
        )

    def _check_finite(self, values: Tensor) -> None:
        if not values.isfinite().all():
            raise OodloError(
                f"Training diverged in epoch {self.current_epoch + 1}: the loss or the network's values became NaN or "
                f"infinite. Lower recipe.learning_rate (now {self.settings.recipe.learning_rate:g}), or set "
                "trainer.gradient_clip_val."
            )

    def on_validation_start(self) -> None:
        if self.trainer.world_size > 1:
            # BatchNorm's statistics differ by device, and the weights that get stored are the first one's.
            for buffer in self.buffers():
                torch.distributed.broadcast(buffer, src=0)
        self._check_training()
        self._reader = Reader(self.result, self.compute)

    def validation_step(
        self, batch: tuple[Tensor, Tensor], batch_idx: int, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """This member alone, scored as `selection` says. `OODEvaluation` turns the outputs into metrics."""
        assert self._reader is not None
        images, labels = batch
        if not len(images):
            return {"scores": labels.float(), "classes": labels}
        outputs = read_outputs([self._reader], images, self._detector.reads)
        scores, votes = judge(self._detector, outputs)
        self._check_finite(scores)
        return {"scores": scores, "classes": votes[:, outputs.known[0]].argmax(dim=1)}  # The labels count these only.

    def on_validation_end(self) -> None:
        self._reader = None

    def _optimizer(self, fused: bool) -> Optimizer:
        return build_optimizer(self.settings, [{"params": self.member.parameters()}], fused)

    def _slow_down_backbone(self, optimizer: Optimizer) -> None:
        """Pretrained weights get a group of their own, with a lower rate."""
        factor = self.settings.recipe.backbone_factor
        slow = {weights for part in self.modules() if isinstance(part, Body) for weights in part.parameters()}
        if factor is None or self.settings.model.options.get("weights") is None:
            return
        for group in list(optimizer.param_groups):
            own, rest = ([each for each in group["params"] if (each in slow) == side] for side in (True, False))
            if own and rest:
                group["params"] = rest
                optimizer.add_param_group(group | {"params": own, "lr": group["lr"] * factor})
            elif own:
                group["lr"] *= factor

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # Lightning refuses to clip the gradients of a fused optimiser under mixed precision. And if float16
        # overflows in the first step, fused SGD skips it and leaves its momentum uninitialised.
        unfit = self.trainer.gradient_clip_val or self.compute.dtype == torch.float16
        optimizer = self._optimizer(fused=self.device.type in ("cpu", "cuda") and not unfit)
        self._slow_down_backbone(optimizer)
        schedule = build_schedule(self.settings, optimizer, int(self.trainer.estimated_stepping_batches))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
