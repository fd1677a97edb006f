"""One member as a LightningModule: a network, or K heads on a trunk."""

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
from oodlo.ensemble.classifier import Classifier, split_heads
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.extractor import FeatureExtractor, read_outputs
from oodlo.errors import OodloError
from oodlo.interruption import raise_if_interrupted
from oodlo.method.rotations import ROTATIONS, class_and_rotation_logits, rotated
from oodlo.method.scores import entropy
from oodlo.networks.backbone import Body
from oodlo.training.datamodule import PairedBatch
from oodlo.training.regularisers import clear_biases, logits_of_normalised_features, normalised_logits, update_average
from oodlo.training.trainer import build_loss, build_optimizer, build_schedule

# Reading the loss makes the CPU wait for the GPU, so it is not done at every step.
_STEPS_BETWEEN_CHECKS = 50
_CURVES = ("loss", "cross_entropy", "ood_term", "entropy_id", "entropy_ood")


class LeaveOutModule(LightningModule):
    def __init__(self, member: Classifier, settings: Settings, compute: Compute) -> None:
        super().__init__()
        self.member = member.to(memory_format=compute.memory_format)
        self.settings, self.compute = settings, compute
        if settings.recipe.feature_norm:
            clear_biases(self.member)
        self.average = copy.deepcopy(self.member).requires_grad_(False) if settings.recipe.average_decay else None
        self.loss = build_loss(settings)
        self._detector = build_detector(settings.selection.detector, "selection")
        self._steps: list[Tensor] = []
        self._extractor: FeatureExtractor | None = None

    @property
    def result(self) -> Classifier:
        """What is validated and kept."""
        return self.member if self.average is None else self.average

    def forward(self, images: Tensor) -> Tensor:
        """(N, outputs), or with rotations (N, rotation, outputs)."""
        views = torch.cat(rotated(images)) if self.member.turns else images
        if views.ndim == 4:
            views = views.contiguous(memory_format=self.compute.memory_format)
        if temperature := self.settings.recipe.feature_norm:
            logits = logits_of_normalised_features(self.member, views, temperature)
        else:
            logits = self.member(views)
        return logits.unflatten(0, (ROTATIONS, len(images))).transpose(0, 1) if self.member.turns else logits

    def training_step(self, batch: PairedBatch) -> Tensor:
        # One pass: two would give BatchNorm separate ID and OOD statistics, which inference does not have.
        logits = self._global_batch(self(batch.images).float(), batch.global_size)
        with torch.autocast(logits.device.type, enabled=False):
            loss, curves = self._loss_and_curves(logits, batch)
        self._steps.append(curves)
        return loss

    def _loss_and_curves(self, logits: Tensor, batch: PairedBatch) -> tuple[Tensor, Tensor]:
        """The mean of the heads' losses. To each head, the images of its left-out classes are OOD."""
        heads, terms = split_heads(logits, self.member.head_classes, self.member.turns), []
        for own, rows in zip(heads, batch.heads, strict=True):
            outside = own[rows.outside] if self.settings.loss.uses_left_out else own[:0]
            if len(rows.inside):  # A head without ID images in this batch sits the step out.
                terms.append(self._head_loss(own[rows.inside], rows.labels, outside))
        losses, curves = zip(*terms, strict=True)
        loss = torch.stack(losses).mean()
        # A NaN in one head's loss must not be averaged away with the entropies of absent OOD images.
        return loss, torch.cat([loss.detach()[None], torch.stack(curves).nanmean(dim=0)[1:]])

    def _head_loss(self, inside: Tensor, labels: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
        inside, outside = (normalised_logits(each, self.settings.recipe.logit_norm) for each in (inside, outside))
        if not self.member.turns:
            return self._class_loss(inside, labels, outside)
        classes, rotations = class_and_rotation_logits(inside, self.member.turns)
        outer_classes, outer_rotations = class_and_rotation_logits(outside, self.member.turns)
        views = labels[:, None].expand(classes.shape[:2]).flatten()
        loss, curves = self._class_loss(classes.flatten(0, 1), views, outer_classes.flatten(0, 1))
        # The rotation is learnt under the same loss, so that of a left-out image is to be unclear too.
        truth = torch.arange(ROTATIONS, device=labels.device).repeat(len(labels))
        unclear = outer_rotations[: 0 if self.settings.loss.extra_outputs else None].flatten(0, 1)
        loss = loss + self.settings.turns.weight * self._class_loss(rotations.flatten(0, 1), truth, unclear)[0]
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
        self._extractor = FeatureExtractor(self.result, self.compute)

    def validation_step(
        self, batch: tuple[Tensor, Tensor], batch_idx: int, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """This member alone, scored as `selection` says. `OODEvaluation` turns the outputs into metrics."""
        assert self._extractor is not None
        images, labels = batch
        if not len(images):
            return {"scores": labels.float(), "classes": labels}
        outputs = read_outputs([self._extractor], images, self._detector.reads)
        scores, votes = judge(self._detector, outputs)
        self._check_finite(scores)
        return {"scores": scores, "classes": votes[:, outputs.known[0]].argmax(dim=1)}  # The labels count these only.

    def on_validation_end(self) -> None:
        self._extractor = None

    def _optimizer(self, fused: bool) -> Optimizer:
        own = [weights for head in self.member.heads for weights in head.parameters()]
        shared = [weights for weights in self.member.parameters() if not any(weights is each for each in own)]
        optimizer = build_optimizer(self.settings, [{"params": group} for group in (shared, own) if group], fused)
        # The mean divides each head's gradient by K. With these rates it learns as a separate member would.
        # Adaptive optimisers do not feel the gradient's scale.
        if isinstance(optimizer, torch.optim.SGD):
            optimizer.param_groups[-1]["lr"] *= len(self.member.heads)
            optimizer.param_groups[-1]["weight_decay"] /= len(self.member.heads)
        return optimizer

    def _slow_down_backbone(self, optimizer: Optimizer) -> None:
        """Pretrained weights get a group of their own, with a lower rate."""
        factor = self.settings.recipe.backbone_factor
        slow = {weights for part in self.modules() if isinstance(part, Body) for weights in part.parameters()}
        if factor is None or self.settings.model.options.get("weights") is None:
            return
        for group in list(optimizer.param_groups):
            own = [weights for weights in group["params"] if weights in slow]
            rest = [weights for weights in group["params"] if weights not in slow]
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
