"""Wrappers that go with any loss: what it sees of the left-out images, LogitNorm, T2FNorm and rotations."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.networks.rotations import ROTATIONS, RotationOutputs, class_and_rotation_logits, rotated
from oodlo.training.loss import Loss, LossBatch, Terms, Wrapper, terms_of, usual_terms


class WithoutOOD(Wrapper):
    """The loss gets no OOD image, even where another head of the trunk has them in the batch."""

    def forward(self, batch: LossBatch) -> Terms:
        return terms_of(self.inner, replace(batch, ood_rows=slice(0)))


class NeedsOOD(Wrapper):
    """Cross-entropy stands in where there is no OOD image. A shared trunk's batch may lack one head's by chance."""

    def forward(self, batch: LossBatch) -> Terms:
        if len(batch.ood_logits):
            return terms_of(self.inner, batch)
        loss = F.cross_entropy(batch.id_logits, batch.labels)
        return usual_terms(loss, batch) | {"loss": loss}


class LogitNorm(Wrapper):
    """Wei et al. (2022): the loss sees logits of length 1 / `temperature`."""

    def __init__(self, inner: Loss, temperature: float) -> None:
        super().__init__(inner)
        self.temperature = temperature

    def forward(self, batch: LossBatch) -> Terms:
        logits = F.normalize(batch.logits, dim=-1, eps=1e-7) / self.temperature
        return terms_of(self.inner, replace(batch, logits=logits))


class T2FNorm(Wrapper):
    """Regmi et al. (2024): the loss sees the logits of features of length 1 / `temperature`.

    Scoring leaves their length alone, as it tells OOD images apart. The final layer goes without its bias, so that the
    length cannot change the class.
    """

    def __init__(self, inner: Loss, temperature: float) -> None:
        super().__init__(inner)
        self.temperature = temperature
        self.reads_features = True

    def attach(self, kept: Sequence[int], final_layer: nn.Linear | None) -> None:
        super().attach(kept, final_layer)
        if final_layer is not None and final_layer.bias is not None:
            nn.init.zeros_(final_layer.bias)

    def forward(self, batch: LossBatch) -> Terms:
        length = batch.all_features.norm(dim=-1, keepdim=True).clamp_min(1e-7)
        unbiased = batch.logits if batch.bias is None else batch.logits - batch.bias
        logits = unbiased / (length * self.temperature)
        return terms_of(self.inner, replace(batch, logits=logits))


class Rotations(Wrapper):
    """`L(class) + weight · L(rotation)`, on each image in four rotations. See `oodlo.networks.rotations`.

    The rotation is learnt under a copy of the same loss, so that of a left-out image is to be unclear too.

    Args:
        with_ood: whether the rotation's loss gets the OOD images. One that needs an output for them cannot.
    """

    def __init__(self, inner: Loss, kind: RotationOutputs, weight: float, with_ood: bool = True) -> None:
        super().__init__(inner)
        self.rotation_loss = copy.deepcopy(inner)
        self.kind = kind
        self.weight = weight
        self.with_ood = with_ood

    def attach(self, kept: Sequence[int], final_layer: nn.Linear | None) -> None:
        super().attach(kept, final_layer)
        self.rotation_loss.attach(range(ROTATIONS), final_layer)

    def views(self, images: Tensor) -> list[Tensor]:
        return rotated(images)

    def forward(self, batch: LossBatch) -> Terms:
        id_classes, id_rotations = class_and_rotation_logits(batch.id_logits, self.kind)
        ood_classes, ood_rotations = class_and_rotation_logits(batch.ood_logits, self.kind)

        classes = batch.labels.repeat_interleave(id_classes.shape[1])
        terms = terms_of(self.inner, _view_by_view(batch, id_classes, classes, ood_classes))

        rotations = torch.arange(ROTATIONS, device=batch.labels.device).repeat(len(batch.labels))
        of_rotations = _view_by_view(batch, id_rotations, rotations, ood_rotations)
        if not self.with_ood:
            of_rotations = replace(of_rotations, ood_rows=slice(0))
        rotation_loss = terms_of(self.rotation_loss, of_rotations)["loss"]
        return terms | {"loss": terms["loss"] + self.weight * rotation_loss}


def _view_by_view(batch: LossBatch, id_logits: Tensor, labels: Tensor, ood_logits: Tensor) -> LossBatch:
    """A batch in which each view is an image. The logits are (images, views, outputs), of the first views."""
    logits = torch.cat([id_logits, ood_logits]).flatten(0, 1)
    features = None
    if batch.features is not None:
        views = id_logits.shape[1]
        features = torch.cat([batch.id_features, batch.ood_features])[:, :views].flatten(0, 1)
    return LossBatch(logits, features, labels, slice(len(labels)), slice(len(labels), None))
