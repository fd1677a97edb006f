"""Networks that predict a picture's rotation, made to look like ones that do not."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from oodlo.method.rotations import RotationOutputs, class_and_rotation_logits, rotated

Layers = Callable[[Tensor], Tensor]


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
