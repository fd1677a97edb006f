"""Score with a classifier that was trained on turned pictures."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from oodlo.method.turns import TurnOutputs, class_and_turn_logits, turned

Layers = Callable[[Tensor], Tensor]


class TurnedPass:
    """A trunk and heads that give the classes' logits alone, averaged over the views that tell the class.

    Attributes:
        turn_logits: for each head, those of the first images that passed.
    """

    def __init__(self, trunk: Layers, heads: Sequence[Layers], kind: TurnOutputs, wants_turns: bool) -> None:
        self._trunk, self._kind = trunk, kind
        self._all_views = wants_turns or kind == "classes"
        self.heads = [partial(self._head, index, head) for index, head in enumerate(heads)]
        self.turn_logits: dict[int, Tensor] = {}

    def trunk(self, images: Tensor) -> list[Tensor]:
        # One pass for each view, because the features that detectors read are those of the first pass.
        return [self._trunk(view) for view in (turned(images) if self._all_views else [images])]

    def _head(self, index: int, head: Layers, views: list[Tensor]) -> Tensor:
        classes, turns = class_and_turn_logits(torch.stack([head(view) for view in views], dim=1), self._kind)
        self.turn_logits.setdefault(index, turns)
        return classes.mean(dim=1)
