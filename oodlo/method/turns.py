"""Pictures in four quarter turns. Which way is up is easy to tell for a known thing, and hard for a strange one.

A head says it in one of two ways. With `head`, four further outputs name the turn (Hendrycks et al., 2019). With
`classes`, it has all its outputs once for each turn, so that a turned cat is a class of its own (Lee et al., 2020).
"""

from typing import Literal

import torch
from torch import Tensor

TurnOutputs = Literal["head", "classes"]
TURNS = 4


def turned(images: Tensor) -> list[Tensor]:
    """(N, C, H, W) images as they are, and then after one, two and three quarter turns."""
    views = [images]
    for _ in range(TURNS - 1):
        views.append(views[-1].flip(3).transpose(2, 3).contiguous(memory_format=_layout(images)))
    return views


def output_count(outputs: int, kind: TurnOutputs | None) -> int:
    """How many outputs a head needs that would have `outputs` without turns."""
    return {None: outputs, "head": outputs + TURNS, "classes": outputs * TURNS}[kind]


def class_and_turn_logits(logits: Tensor, kind: TurnOutputs) -> tuple[Tensor, Tensor]:
    """From one head's (N, turn, outputs), the classes' (N, views, classes) and the turns' (N, turn, guessed turn).

    With `head`, only the upright view tells the class. With `classes`, the two cross-entropies add up to that over
    all pairs of a class and a turn.
    """
    if kind == "head":
        return logits[:, :1, :-TURNS], logits[:, :, -TURNS:]
    blocks = logits.reshape(-1, TURNS, TURNS, logits.shape[2] // TURNS)  # `unflatten` would fix N in an ONNX trace.
    return torch.stack([blocks[:, turn, turn] for turn in range(TURNS)], dim=1), blocks.logsumexp(dim=3)


def _layout(images: Tensor) -> torch.memory_format:
    return torch.contiguous_format if images.is_contiguous() else torch.channels_last
