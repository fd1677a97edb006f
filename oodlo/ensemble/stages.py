"""Read the output of each stage of a network while it runs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from oodlo.ensemble.classifier import Classifier
from oodlo.errors import OodloError


@contextmanager
def watching_stages(classifier: Classifier) -> Iterator[Callable[[], list[Tensor]]]:
    """Yield a function that gives the features of the first pass: float32 (N, channels, 2) for each stage.

    A network's stages are its direct children, less the last to run, which gives the logits. The branches
    of a shared trunk stand side by side in the features of their stages.
    """
    trunk, ends = classifier.parts()
    seen: list[dict[int, Tensor]] = [{} for _ in range(1 + len(ends))]

    def features() -> list[Tensor]:
        own = zip(*(list(outputs.values())[:-1] for outputs in seen[1:]), strict=True)
        stages = [*seen[0].values(), *(torch.cat(each, dim=1) for each in own)]
        if not stages:
            raise OodloError(
                "This detector reads the outputs of the network's direct submodules, and the network has none "
                "before its classifier. Build it from stages, or choose a detector that needs only logits."
            )
        return stages

    with ExitStack() as hooks:
        for outputs, part in zip(seen, [trunk, *ends], strict=True):
            for position, stage in enumerate(part.children()):
                hooks.enter_context(stage.register_forward_hook(partial(_keep_first, outputs, position)))
        yield features


def _keep_first(outputs: dict[int, Tensor], position: int, _stage: nn.Module, _inputs: Any, output: Any) -> None:
    if position not in outputs and isinstance(output, Tensor) and output.ndim >= 2:
        outputs[position] = _pooled(output.detach())


def _pooled(output: Tensor) -> Tensor:
    """Each channel's mean and deviation over the positions of (N, C, H, W), or over the tokens of (N, T, C)."""
    values = (output if output.ndim == 3 else output.reshape(*output.shape[:2], -1).transpose(1, 2)).float()
    mean = values.mean(dim=1)
    return torch.stack([mean, (values - mean[:, None]).square_().mean(dim=1).sqrt()], dim=2)
