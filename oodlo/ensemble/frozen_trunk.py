"""K small heads on a backbone that never changes. Its features can be computed once, and the heads trained on them."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.config.settings import FrozenSettings
from oodlo.ensemble.classifier import SharedTrunk
from oodlo.method.chunks import in_chunks
from oodlo.method.features import signed_root
from oodlo.method.whitening import standard_scale
from oodlo.networks.backbone import Body
from oodlo.networks.fused import CPU_BATCH


def stage_statistics(output: Tensor, channels_last: bool = False) -> Tensor:
    """(N, C, 2): each channel's mean and deviation over the positions of (N, C, H, W), or the tokens of (N, T, C)."""
    if output.ndim == 3 or (channels_last and output.ndim == 4):
        values = output.flatten(1, -2)
    else:
        values = output.reshape(*output.shape[:2], -1).transpose(1, 2)
    values = values.to(torch.float32, copy=True)  # One copy, changed in place, stays in a CPU's cache.
    mean = values.mean(dim=1)
    variance = values.sub_(mean[:, None]).square_().mean(dim=1)
    # The root of zero has no gradient.
    return torch.stack([mean, (variance + 1e-12 if variance.requires_grad else variance).sqrt()], dim=2)


class StageFeatures(nn.Module):
    """Normalised images to one vector each: the statistics of the body's stages, then its pooled features."""

    def __init__(self, body: Body) -> None:
        super().__init__()
        self.body = body
        with torch.no_grad():
            self.widths = [part.shape[1] for part in self.eval()._parts(torch.zeros(1, 3, *body.size))]

    def forward(self, images: Tensor) -> Tensor:
        return in_chunks(
            lambda part: torch.cat(self._parts(part), dim=1), images, CPU_BATCH if images.is_cpu else len(images)
        )

    def _parts(self, images: Tensor) -> list[Tensor]:
        parts: dict[int, Tensor] = {}

        def keep(position: int, _stage: nn.Module, _inputs: Any, output: Any) -> None:
            if isinstance(output, Tensor) and output.ndim > 2:
                parts[position] = stage_statistics(output, self.body.channels_last).flatten(1)

        with ExitStack() as hooks:
            for position, stage in enumerate(self.body.stages()):
                hooks.enter_context(stage.register_forward_hook(partial(keep, position)))
            pooled = self.body(images).float()
        return [*parts.values(), pooled]


class HeadInput(nn.Module):
    """The part of a feature vector that the heads read, standardised and of unit length."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, widths: Sequence[int], settings: FrozenSettings) -> None:
        super().__init__()
        self.widths, self.standardises = list(widths), settings.standardise
        width = sum(widths) if settings.stages == "all" else widths[-1]
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("deviation", torch.ones(width))

    def forward(self, vectors: Tensor) -> Tensor:
        chosen = (self._chosen(vectors) - self.mean) / self.deviation
        return F.normalize(chosen) if self.standardises else chosen

    def fit(self, vectors: Tensor) -> None:
        if self.standardises:
            self.mean, self.deviation = standard_scale(self._chosen(vectors))

    def stages(self, vectors: Tensor) -> list[Tensor]:
        """The vectors as `Outputs.features` gives them. The pooled features have no deviation."""
        *early, pooled = vectors.flatten(1).split(self.widths, dim=1)
        return [
            *(each.reshape(-1, width // 2, 2) for each, width in zip(early, self.widths, strict=False)),
            torch.stack([pooled, torch.zeros_like(pooled)], dim=2),
        ]

    def _chosen(self, vectors: Tensor) -> Tensor:
        chosen = vectors.flatten(1)[:, -len(self.mean) :]
        return signed_root(chosen) if self.standardises else chosen


class FrozenTrunk(SharedTrunk):
    """Its trunk is `StageFeatures` and a `HeadInput`. In `on_features`, it is the second alone."""

    @classmethod
    def on(
        cls,
        body: Body,
        settings: FrozenSettings,
        heads: Sequence[Sequence[int]],
        extra_outputs: int,
        statistics: tuple[Sequence[float], Sequence[float]],
    ) -> "FrozenTrunk":
        features = StageFeatures(body)
        entrance = HeadInput(features.widths, settings)
        branches = [_head(len(entrance.mean), len(kept) + extra_outputs, settings) for kept in heads]
        return cls(nn.Sequential(features, entrance), branches, cls, heads, *statistics)

    @property
    def entrance(self) -> HeadInput:
        return cast(HeadInput, self.trunk[-1])

    def on_features(self) -> "FrozenTrunk":
        """The same heads, for vectors of `StageFeatures` shaped as images of (N, D, 1, 1)."""
        branches = cast(list[nn.Sequential], list(self.branches))
        return FrozenTrunk(nn.Sequential(self.entrance), branches, self.kind, self.head_classes, [0.0], [1.0])

    def heads_alone(self) -> SharedTrunk:
        """The same heads, for what the `entrance` gives, shaped as images of (N, D, 1, 1)."""
        branches = cast(list[nn.Sequential], list(self.branches))
        return SharedTrunk(nn.Sequential(nn.Flatten()), branches, self.kind, self.head_classes, [0.0], [1.0])

    def input_of_branch(self, shared: Tensor) -> Tensor:
        return shared


def _head(inputs: int, outputs: int, settings: FrozenSettings) -> nn.Sequential:
    if not settings.hidden:
        return nn.Sequential(nn.Linear(inputs, outputs))
    hidden = nn.Linear(inputs, settings.hidden), nn.ReLU(), nn.Dropout(settings.dropout)
    return nn.Sequential(*hidden, nn.Linear(settings.hidden, outputs))
