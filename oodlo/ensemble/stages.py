"""Read the output of each stage of a network while it runs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.frozen_trunk import FrozenTrunk, stage_statistics
from oodlo.errors import OodloError
from oodlo.networks.backbone import Body


@contextmanager
def watching_stages(classifier: Classifier) -> Iterator[Callable[[], list[Tensor]]]:
    """Yield a function that gives the features of the first pass: float32 (N, channels, 2) for each stage.

    A network's stages are its direct children, less the last to run, which gives the logits. The branches
    of a shared trunk stand side by side in the features of their stages.
    """
    if isinstance(classifier, FrozenTrunk):
        vectors: list[Tensor] = []
        with classifier.entrance.register_forward_pre_hook(lambda _, inputs: vectors.append(inputs[0].detach())):
            yield lambda: classifier.entrance.stages(vectors[0])
        return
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
            for position, (stage, channels_last) in enumerate(_stages(part)):
                hooks.enter_context(stage.register_forward_hook(partial(_keep_first, outputs, position, channels_last)))
        yield features


def _stages(part: nn.Module) -> Iterator[tuple[nn.Module, bool]]:
    for child in part.children():
        if isinstance(child, Body):
            yield from ((stage, child.channels_last) for stage in child.stages())
        yield child, False


def _keep_first(outputs: dict[int, Tensor], position: int, channels_last: bool, *call: Any) -> None:
    if position not in outputs and isinstance(call[-1], Tensor) and call[-1].ndim >= 2:
        outputs[position] = stage_statistics(call[-1].detach(), channels_last)
