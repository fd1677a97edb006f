"""Images in four rotations. Which way is up is easy to tell for a known thing, and hard for an unknown one.

A head says it in one of two ways. With `head`, four further outputs name the rotation (Hendrycks et al., 2019).
With `classes`, it has all its outputs once for each rotation, so that a rotated cat is a class (Lee et al., 2020).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor

RotationOutputs = Literal["head", "classes"]
ROTATIONS = 4

Layers = Callable[[Tensor], Tensor]


def rotated(images: Tensor) -> list[Tensor]:
    """(N, C, H, W) images as they are, and then after one, two and three quarter turns."""
    views = [images]
    for _ in range(ROTATIONS - 1):
        views.append(views[-1].flip(3).transpose(2, 3).contiguous(memory_format=_layout(images)))
    return views


def output_count(outputs: int, kind: RotationOutputs | None) -> int:
    """How many outputs a head needs that would have `outputs` without rotations."""
    return {None: outputs, "head": outputs + ROTATIONS, "classes": outputs * ROTATIONS}[kind]


def class_and_rotation_logits(logits: Tensor, kind: RotationOutputs) -> tuple[Tensor, Tensor]:
    """From one head's (N, rotation, outputs), the classes' (N, views, classes) and the rotations' (N, true, predicted).

    With `head`, only the upright view tells the class. With `classes`, the two cross-entropies add up to that over
    all pairs of a class and a rotation.
    """
    if kind == "head":
        return logits[:, :1, :-ROTATIONS], logits[:, :, -ROTATIONS:]
    # `unflatten` would fix N in an ONNX trace.
    blocks = logits.reshape(-1, ROTATIONS, ROTATIONS, logits.shape[2] // ROTATIONS)
    return torch.stack([blocks[:, turn, turn] for turn in range(ROTATIONS)], dim=1), blocks.logsumexp(dim=3)


def _layout(images: Tensor) -> torch.memory_format:
    return torch.contiguous_format if images.is_contiguous() else torch.channels_last


class RotatedPass:
    """A trunk and heads that give the classes' logits alone, averaged over the views that tell the class.

    Attributes:
        rotation_logits: for each head, those of the first images that passed.
    """

    def __init__(self, trunk: Layers, heads: Sequence[Layers], kind: RotationOutputs, wants_rotations: bool) -> None:
        self._trunk = trunk
        self._kind = kind
        self._all_views = wants_rotations or kind == "classes"
        self.heads = [partial(self._head, index, head) for index, head in enumerate(heads)]
        self.rotation_logits: dict[int, Tensor] = {}

    def trunk(self, images: Tensor) -> list[Tensor]:
        # One pass for each view, because the features that detectors read are those of the first pass.
        views = rotated(images) if self._all_views else [images]
        return [self._trunk(view) for view in views]

    def _head(self, index: int, head: Layers, views: list[Tensor]) -> Tensor:
        classes, rotations = class_and_rotation_logits(torch.stack([head(view) for view in views], dim=1), self._kind)
        self.rotation_logits.setdefault(index, rotations)
        return classes.mean(dim=1)
