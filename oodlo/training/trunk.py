"""K leave-out heads on one trunk, trained from one batch."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from oodlo.ensemble.classifier import SharedTrunk, split_heads
from oodlo.training.datamodule import PairedBatch
from oodlo.training.module import LeaveOutModule
from oodlo.training.recipe import build_optimizer


class SharedTrunkModule(LeaveOutModule):
    """The loss is the mean of the heads' losses. To each head, the images of its left-out classes are OOD."""

    member: SharedTrunk

    def _loss_and_curves(self, logits: Tensor, batch: PairedBatch) -> tuple[Tensor, Tensor]:
        uses_ood = self.settings.loss.uses_left_out
        # A head without ID images in this batch sits the step out.
        terms = [
            self._head_loss(own[rows.inside], rows.labels, own[rows.outside] if uses_ood else own[:0])
            for own, rows in zip(
                split_heads(logits, self.member.head_classes, self.member.turns), batch.heads, strict=True
            )
            if len(rows.inside)
        ]
        losses, curves = zip(*terms, strict=True)
        loss = torch.stack(losses).mean()
        # A NaN in one head's loss must not be averaged away with the entropies of absent OOD images.
        return loss, torch.cat([loss.detach()[None], torch.stack(curves).nanmean(dim=0)[1:]])

    def _optimizer(self, fused: bool) -> Optimizer:
        parts = self.member.trunk, self.member.branches
        groups = [{"params": weights} for part in parts if (weights := list(part.parameters()))]
        optimizer = build_optimizer(self.settings, groups, fused)
        # The mean divides each branch's gradient by K. With these rates it learns as a separate member would.
        # Adaptive optimisers do not feel the gradient's scale.
        if isinstance(optimizer, torch.optim.SGD):
            optimizer.param_groups[-1]["lr"] *= len(self.member.branches)
            optimizer.param_groups[-1]["weight_decay"] /= len(self.member.branches)
        return optimizer
