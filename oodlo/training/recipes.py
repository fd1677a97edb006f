"""The field's recipes that need more than a function of logits: MixOE, and the losses of pytorch-ood."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.system.components import offer
from oodlo.training.batches import PairedBatch
from oodlo.training.loss import Loss, LossBatch, Terms
from oodlo.training.module import LeaveOutModule

_NOT_OFFERED = {
    "EnergyMarginLoss": "it must be given a pass over all images after each epoch",
    "VirtualOutlierSynthesizingRegLoss": "it keeps its queues out of checkpoints, and so could not resume",
}
_WITH_EXTRA_OUTPUT = ("BackgroundClassLoss", "ConfidenceLoss")


class MixOE(LeaveOutModule):
    """`CE(x) + weight · CE(mix, λ · onehot + (1 − λ) · uniform)`, where `mix` has a box of an OOD image pasted into x.

    λ is the share of x that is left. See Zhang et al. (2023), https://arxiv.org/abs/2106.03917.

    Args:
        network: as for `LeaveOutModule`.
        kept: likewise.
        weight: of the mixed images' loss.
        alpha: the box is drawn for a λ from Beta(alpha, beta).
        beta: see `alpha`.
        options: those of `LeaveOutModule`.
    """

    def __init__(
        self, network: nn.Module, kept: Any, weight: float = 1.0, alpha: float = 0.1, beta: float = 1.0, **options: Any
    ) -> None:
        super().__init__(network, kept, **options)
        if len(self.losses) > 1:
            raise OodloError("MixOE needs networks of their own. Leave trunk.branch_depth and trunk=frozen out.")
        self._weight = weight
        self._shares = torch.distributions.Beta(alpha, beta)

    def training_step(self, batch: PairedBatch, batch_idx: int = 0) -> Tensor:
        """Two passes, as published: the ID images, and their mixtures."""
        if not len(batch.ood_images):
            raise OodloError(
                "MixOE has no OOD images to mix in. Give outliers.path, or a split that leaves classes out."
            )
        partners = batch.ood_images[torch.arange(len(batch.labels)) % len(batch.ood_images)]
        mixed, share = cut_mix(batch.id_images, partners, float(self._shares.sample()), torch.rand(2).tolist())
        clean = F.cross_entropy(self.outputs(batch.id_images).logits, batch.labels)
        return clean + self._weight * F.cross_entropy(
            self.outputs(mixed).logits, batch.labels, label_smoothing=1 - share
        )


def cut_mix(images: Tensor, partners: Tensor, share: float, centre: Sequence[float]) -> tuple[Tensor, float]:
    """The images with a box of their partners, and the share that is left. `centre` is in shares of the sides."""
    box = []
    for side, middle in zip(images.shape[2:], centre, strict=True):
        reach = int(side * (1 - share) ** 0.5) // 2
        box.append(slice(max(0, int(side * middle) - reach), int(side * middle) + reach))
    rows, columns = box
    mixed = images.clone()
    mixed[:, :, rows, columns] = partners[:, :, rows, columns]
    return mixed, 1 - mixed[0, 0, rows, columns].numel() / mixed[0, 0].numel()


class PytorchOODLoss(Loss):
    """One of pytorch-ood's losses, to which OOD images have the label −1.

    It is told the numbers of classes and of features. A loss that reads no logits would leave the final layer
    untrained. That layer then learns by cross-entropy on the features, without moving them. `CenterLoss` is added to
    an ordinary cross-entropy, as in its paper.

    Args:
        create: its class, with its options filled in.
        extra_outputs: how many further logits the network has.
        has_ood: whether the batches have OOD images.
    """

    def __init__(self, create: Any, extra_outputs: int, has_ood: bool) -> None:
        super().__init__()
        self._create: Callable[..., Any] = create
        self._name = create.func.__name__
        self._inputs = list(inspect.signature(create.func.forward).parameters)[1:-1]
        self.reads_features = bool({"features", "x", "distmat"} & set(self._inputs))
        if self._name in _NOT_OFFERED:
            raise OodloError(f"{self._name} is not offered: {_NOT_OFFERED[self._name]}. Wrap it in an oodlo.Loss.")
        needed = int(self._name in _WITH_EXTRA_OUTPUT)
        if extra_outputs != needed:
            raise OodloError(f"{self._name} needs +loss.extra_outputs={needed}.")
        if create.func.info.supervised and not has_ood:
            raise OodloError(f"{self._name} needs OOD images. Give outliers.path, or a split that leaves classes out.")

    def attach(self, kept: Sequence[int], final_layer: nn.Linear | None) -> None:
        super().attach(kept, final_layer)
        features = 0 if final_layer is None else final_layer.in_features
        offered: dict[str, Any] = {"n_classes": len(kept), "n_dim": features, "n_embedding": features}
        if self._name == "VOSRegLoss":
            offered |= {"logistic_regression": nn.Linear(1, 2), "weights_energy": nn.Linear(len(kept), 1)}
            nn.init.uniform_(offered["weights_energy"].weight)
        self.loss = offer(self._create, offered)()
        self._final_layer = [final_layer]  # In a list, as it is the network's and no part of the loss.

    def forward(self, batch: LossBatch) -> Terms:
        logits = torch.cat([batch.id_logits, batch.ood_logits])
        targets = torch.cat([batch.labels, batch.labels.new_full((len(batch.ood_logits),), -1)])
        features = torch.cat([batch.id_features, batch.ood_features]) if self.reads_features else logits
        inputs = {"logits": logits, "features": features, "x": features}
        if "confidence" in self._inputs:
            inputs = {"logits": logits[:, :-1], "confidence": logits[:, -1:].sigmoid()}
        if self._inputs[0] in ("distances", "distmat"):  # `CACLoss` measures them between logits.
            inputs = {self._inputs[0]: self.loss.distance(features)}
        own = self.loss(*map(inputs.get, self._inputs), targets)
        if {"logits", "distances"} & set(self._inputs):
            return {"loss": own}
        (layer,) = self._final_layer
        classified = (
            batch.id_logits if self._name == "CenterLoss" or layer is None else layer(batch.id_features.detach())
        )
        return {"loss": own + F.cross_entropy(classified, batch.labels), "own": own}
