"""One pass of a network in training: what each head's loss is given, and the fitting of its whitening layer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
import torch.distributed
from pytorch_lightning.strategies import Strategy
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.adapter import evaluating
from oodlo.networks.classifier import Classifier
from oodlo.networks.fast import Whitening, patch_moments
from oodlo.networks.features import Features
from oodlo.networks.rotations import output_count
from oodlo.system.devices import on_cpu, to_device
from oodlo.training.loss import LossBatch


@dataclass(frozen=True)
class PassOutputs:
    """Float32 tensors with a row for each image. With several views, they have a second axis for those.

    Attributes:
        logits: all heads' side by side.
        features: for each head, the input of its final layer, where the loss reads it and there is one.
    """

    logits: Tensor
    features: list[Tensor | None]

    def map(self, change: Callable[[Tensor], Tensor]) -> "PassOutputs":
        features = [None if each is None else change(each) for each in self.features]
        return PassOutputs(change(self.logits), features)


class HeadLayout:
    """A member's one head, or the K of a shared trunk. To each, the images of the classes that it lacks are OOD.

    Attributes:
        kept: the classes of all of them. A batch's labels are positions in this.
        layers: each head's final linear layer, or None if its logits do not come straight from one.
    """

    def __init__(self, member: Classifier, kept: Sequence[int], extra_outputs: int) -> None:
        self._member = member
        self.kept = tuple(kept)
        self._widths = [output_count(len(own) + extra_outputs, member.rotations) for own in member.head_classes]
        self._positions = [_positions(self.kept, own) for own in member.head_classes]
        self.layers = self._final_layers() if member.is_adapted else [_likely_final_layer(member, self._widths[0])]

    def run(self, views: list[Tensor], layout: torch.memory_format | None, with_features: bool) -> PassOutputs:
        images = torch.cat(views) if len(views) > 1 else views[0]
        if layout and images.ndim == 4:
            images = images.contiguous(memory_format=layout)
        if with_features and not self._member.is_adapted:
            self._adapt(images[:2])
        by_head = [Features() for _ in self._widths]
        logits = self._member(images, by_head if with_features else None)
        self._check_logits(logits, len(images))
        features = [None if each.penultimate is None else each.penultimate.float() for each in by_head]
        outputs = PassOutputs(logits.float(), features)
        if len(views) == 1:
            return outputs
        return outputs.map(lambda rows: rows.unflatten(0, (len(views), -1)).transpose(0, 1))

    def batches(self, outputs: PassOutputs, labels: Tensor) -> list[LossBatch]:
        """One for each head. The first rows are of the ID images that have these `labels`."""
        all_logits = outputs.logits.split(self._widths, dim=-1)
        batches = []
        for head, logits in enumerate(all_logits):
            layer = self.layers[head]
            bias = None if layer is None else layer.bias
            own_labels, id_rows, ood_rows = self._rows(head, labels, len(logits))
            batches.append(LossBatch(logits, outputs.features[head], own_labels, id_rows, ood_rows, bias))
        return batches

    def check(self, example: Tensor) -> None:
        """Try the network on a few inputs, without changing it."""
        # Autocast would keep the weights that it casts here, without their gradients, for the training step.
        with evaluating(self._member), torch.no_grad(), torch.autocast(example.device.type, enabled=False):
            self._check_logits(self._member(example.clone()), len(example))

    def _rows(self, head: int, labels: Tensor, count: int) -> tuple[Tensor, Tensor | slice, Tensor | slice]:
        if self._member.head_classes[head] == self.kept:
            return labels, slice(len(labels)), slice(len(labels), None)
        # Found on the CPU, because a mask on a GPU would make the CPU wait for it.
        own = np.full(count, -1)
        own[: len(labels)] = self._positions[head][on_cpu(labels).numpy()]
        arrays = (own[own >= 0], np.flatnonzero(own >= 0), np.flatnonzero(own < 0))
        own_labels, id_rows, ood_rows = (to_device(torch.from_numpy(each), labels.device) for each in arrays)
        return own_labels, id_rows, ood_rows

    def _adapt(self, example: Tensor) -> None:
        self.check(example)
        with torch.autocast(example.device.type, enabled=False):
            self._member.adapt(example)
        (expected,) = self.layers
        (actual,) = self.layers = self._final_layers()
        if expected is not None and actual is not None and actual.in_features != expected.in_features:
            raise OodloError(
                f"The loss was built for {expected.in_features} features, which the network's last torch.nn.Linear "
                f"takes, but the logits come from one that takes {actual.in_features}. "
                "Assign that one last in __init__."
            )

    def _final_layers(self) -> list[nn.Linear | None]:
        try:
            return list(self._member.final_layers())
        except OodloError:
            return [None for _ in self._widths]

    def _check_logits(self, logits: Tensor, count: int) -> None:
        wanted = (count, sum(self._widths))
        if logits.shape != wanted:
            raise OodloError(
                f"For {count} images, {self._member.kind.__name__} gives the shape {tuple(logits.shape)}, and not "
                f"logits of the shape {wanted}. This member keeps {len(self.kept)} classes, so build its network with "
                f"{wanted[1]} outputs."
            )


def _positions(kept: Sequence[int], own: Sequence[int]) -> np.ndarray:
    """For each of the `kept` classes, the number of its logit in a head that has the `own` ones, or else -1."""
    numbers = {label: number for number, label in enumerate(own)}
    return np.array([numbers.get(label, -1) for label in kept])


def _likely_final_layer(network: nn.Module, outputs: int) -> nn.Linear | None:
    """A loss needs its parameters before any image is at hand. The first batch shows whether this was right."""
    layers = [each for each in network.modules() if isinstance(each, nn.Linear) and each.out_features == outputs]
    return layers[-1] if layers else None


class GlobalBatch:
    """Where one device's rows stand among all devices'. In both, the ID images come first.

    Under DDP, every device computes the loss on the global batch. A hinge on batch means would otherwise differ.
    """

    def __init__(self, id_count: int, count: int, device: torch.device) -> None:
        rank = torch.distributed.get_rank()
        self._devices = torch.distributed.get_world_size()
        counts = torch.zeros(2, self._devices, dtype=torch.int64)
        counts[:, rank] = torch.tensor([id_count, count - id_count])
        counts = counts.to(device)
        torch.distributed.all_reduce(counts)
        id_counts, ood_counts = counts.tolist()
        self._id_count = sum(id_counts)
        self._count = self._id_count + sum(ood_counts)
        self._id_rows = sum(id_counts[:rank]) + torch.arange(id_count, device=device)
        ood_rows = self._id_count + sum(ood_counts[:rank]) + torch.arange(count - id_count, device=device)
        self._rows = torch.cat([self._id_rows, ood_rows])

    def labels(self, own: Tensor) -> Tensor:
        return _gathered(own, self._id_rows, self._id_count)

    def outputs(self, own: Tensor) -> Tensor:
        """Every device's rows, with the gradient of our own."""
        gathered = _gathered(own.detach(), self._rows, self._count)
        # This adds zero, and the gradient of our rows. DDP averages gradients, which the factor undoes.
        return gathered.index_add(0, self._rows, self._devices * (own - own.detach()))


def share_buffers(module: nn.Module) -> None:
    """BatchNorm's statistics differ by device, and the weights that get stored are the first one's."""
    for buffer in module.buffers():
        torch.distributed.broadcast(buffer, src=0)


def _gathered(own: Tensor, rows: Tensor, count: int) -> Tensor:
    gathered = own.new_zeros(count, *own.shape[1:])
    gathered[rows] = own
    torch.distributed.all_reduce(gathered)
    return gathered


def unfitted_whitening(network: nn.Module) -> list[Whitening]:
    """A network that was resumed or loaded keeps the filters that its other weights were trained with."""
    return [layer for layer in network.modules() if isinstance(layer, Whitening) and not layer.is_fitted]


def fit_whitening(network: nn.Module, images: Tensor, strategy: Strategy) -> None:
    """`images` are this device's share of the batch. A pass shows what becomes of them before they reach the layer."""

    def fit(layer: Whitening, inputs: tuple[Tensor]) -> None:
        total = strategy.reduce(len(images) * patch_moments(inputs[0]), reduce_op="sum")
        count = strategy.reduce(images.new_tensor(len(images)), reduce_op="sum")
        layer.fit(cast(Tensor, total) / count)

    hooks = [layer.register_forward_pre_hook(fit) for layer in unfitted_whitening(network)]
    try:
        with evaluating(network), torch.no_grad():
            network.forward(images)  # A call would compile this pass too.
    finally:
        for hook in hooks:
            hook.remove()
