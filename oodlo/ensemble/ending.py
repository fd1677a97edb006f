"""Find where a network turns features into logits, by watching it run. So no network needs to declare it."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from oodlo.errors import OodloError


@dataclass(frozen=True)
class Ending:
    """
    Args:
        last: the last layer with weights.
        gives_logits: whether that layer's output is the network's.
        maps: where the feature maps pass whose mean is that layer's input: a module, and `input` or `output`.
    """

    last: nn.Module | None
    gives_logits: bool
    maps: tuple[nn.Module, str] | None

    @property
    def linear(self) -> nn.Linear:
        if not (isinstance(self.last, nn.Linear) and self.gives_logits):
            raise OodloError(
                "This needs a network whose logits come straight from a torch.nn.Linear, and they do not. "
                "End the network with one, or choose a detector that needs only logits."
            )
        return self.last


def find_ending(network: nn.Module, run: Callable[[], object]) -> Ending:
    """`run` passes some images through the network, once."""
    calls: list[tuple[nn.Module, dict[str, Any]]] = []

    def note(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        calls.append((module, {"output": output, "input": next(iter(inputs), None)}))

    with ExitStack() as hooks, torch.no_grad():
        for module in network.modules():
            if not isinstance(module, torch.jit.ScriptModule):
                hooks.enter_context(module.register_forward_hook(note))
        run()
    weighted = [call for call in calls if next(call[0].parameters(recurse=False), None) is not None]
    if not weighted:
        return Ending(None, False, None)
    (last, seen), times = weighted[-1], Counter(module for module, _ in calls)
    places = (
        (module, side)
        for module, values in reversed(calls)
        for side, maps in values.items()
        if times[module] == 1 and _is_mean_of(seen["input"], maps)
    )
    gives_logits = times[last] == 1 and _alike(seen["output"], calls[-1][1]["output"], 0)
    return Ending(last, gives_logits, next(places, None))


def _is_mean_of(pooled: Any, maps: Any) -> bool:
    spatial = isinstance(maps, Tensor) and maps.ndim == 4 and maps.shape[2:].numel() > 1
    return spatial and _alike(pooled, maps.float().mean(dim=(2, 3)), 0.01)  # bfloat16 has 8 significant bits.


def _alike(first: Any, second: Any, tolerance: float) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor) and first.shape == second.shape):
        return False
    return torch.allclose(first.float(), second.float(), rtol=tolerance, atol=tolerance / 1000)
