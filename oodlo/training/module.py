"""One member as a LightningModule."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed
import torch.nn.functional as F
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor

from oodlo.components import bind
from oodlo.detection.compute import Compute
from oodlo.detection.member import Classifier, split_heads
from oodlo.detection.scorer import Scorer, perturbation_of, score_of
from oodlo.errors import OodloError
from oodlo.interruption import raise_if_interrupted
from oodlo.method.perturbation import CLEAN
from oodlo.method.scores import class_vote, ensemble_score, entropy
from oodlo.settings import Settings
from oodlo.training.datamodule import PairedBatch

# Reading the loss makes the CPU wait for the GPU, so it is not done at every step.
_STEPS_BETWEEN_CHECKS = 50
_CURVES = ("loss", "cross_entropy", "ood_term", "entropy_id", "entropy_ood")


def loss_of(settings: Settings) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    return bind(settings.loss.target, settings.loss.options, "loss", supplied=3)


class LeaveOutModule(LightningModule):
    def __init__(self, member: Classifier, settings: Settings, compute: Compute) -> None:
        super().__init__()
        self.member = member.to(memory_format=compute.memory_format)
        self.settings, self.compute = settings, compute
        self.loss = loss_of(settings)
        self._steps: list[Tensor] = []
        self._scorer: Scorer | None = None

    def forward(self, images: Tensor) -> Tensor:
        return self.member(images.contiguous(memory_format=self.compute.memory_format))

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
        logits = own.new_zeros(size, own.shape[1])
        logits[rows] = own.detach()
        torch.distributed.all_reduce(logits)
        # This adds zero, and the gradient of our rows. DDP averages gradients, which the factor undoes.
        logits[rows] += devices * (own - own.detach())
        return logits

    def on_train_start(self) -> None:
        # A checkpoint from another kind of device may have another layout, which a fused optimiser cannot take.
        for parameter, state in self.trainer.optimizers[0].state.items():
            if state.get("momentum_buffer") is not None:
                state["momentum_buffer"] = torch.empty_like(parameter).copy_(state["momentum_buffer"])

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        raise_if_interrupted()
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
            for buffer in self.member.buffers():
                torch.distributed.broadcast(buffer, src=0)
        self._check_training()
        self._scorer = Scorer(self.member, self.compute)

    def validation_step(
        self, batch: tuple[Tensor, Tensor], batch_idx: int, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        """This member alone, scored as `selection` says. `MetricsCallback` turns the outputs into metrics."""
        assert self._scorer is not None
        images, labels = batch
        if not len(images):
            return {"scores": labels.float(), "classes": labels}
        selection, heads = self.settings.selection, self.member.head_classes
        perturbation = perturbation_of(selection)
        logits = self._scorer.logits(images, [perturbation])
        self._check_finite(logits[perturbation])
        perturbed, clean = (split_heads(logits[each], heads) for each in (perturbation, CLEAN))
        scores = ensemble_score(perturbed, heads, score_of(selection, "selection"), selection.temperature)
        known = sorted(set().union(*heads))  # The labels count these classes only.
        return {"scores": scores, "classes": class_vote(clean, heads, known[-1] + 1)[:, known].argmax(dim=1)}

    def on_validation_end(self) -> None:
        self._scorer = None

    def _parameter_groups(self) -> list[dict[str, Any]]:
        return [{"params": self.parameters()}]

    def configure_optimizers(self) -> OptimizerLRScheduler:
        recipe = self.settings.recipe
        optimizer = torch.optim.SGD(
            self._parameter_groups(),
            recipe.learning_rate,
            recipe.momentum,
            weight_decay=recipe.weight_decay,
            # Lightning refuses to clip the gradients of a fused optimiser under mixed precision.
            fused=self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val,
        )
        last_step = max(1, self.trainer.estimated_stepping_batches - 1)
        fall = 1 - recipe.final_learning_rate / recipe.learning_rate
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - fall * min(step / last_step, 1))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
