"""K small heads on a backbone that never changes. Its features can be computed once, and the heads trained on them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.config.network import FrozenSettings
from oodlo.ensemble.classifier import SharedTrunk, Statistics
from oodlo.method.chunks import chunks_of
from oodlo.method.whitening import signed_root, standard_scale
from oodlo.networks.adapter import evaluating, example_images
from oodlo.networks.backbone import Body
from oodlo.networks.features import FeatureModule, Features, FinalLayer, Stages
from oodlo.networks.fusion import CPU_BATCH


class StageVectors(FeatureModule):
    """Normalised images to one vector each, in which the body's stages stand side by side."""

    def __init__(self, body: Body) -> None:
        super().__init__()
        self.body = body
        body.adapter = replace(body.adapter, spatial_only=True)
        with evaluating(body), torch.no_grad():
            body(example_images(3, *body.size)[:1], features := Features(with_stages=True))
        self.shapes = [stage.shape[1:] for stage in features.stages]

    def forward(self, images: Tensor, features: Features | None = None) -> Tensor:
        patch_stages, found = features.patch_stages if features else (), []
        for chunk in chunks_of(images, CPU_BATCH) if images.is_cpu else [images]:
            found.append(Features(with_stages=True, patch_stages=patch_stages, differentiable=True))
            self.body(chunk, found[-1])
        if features:
            features.patches = {at: torch.cat([each.patches[at] for each in found]) for at in found[0].patches}
        return torch.cat([torch.cat([stage.flatten(1) for stage in each.stages], dim=1) for each in found])


class InputNorm(FeatureModule):
    """The part of a `StageVectors` vector that the heads read, standardised and of unit length."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, shapes: Sequence[torch.Size], settings: FrozenSettings) -> None:
        super().__init__()
        self._shapes, self._standardises = list(shapes), settings.standardise
        self.widths = [shape.numel() for shape in shapes]
        width = sum(self.widths) if settings.stages == "all" else self.widths[-1]
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("deviation", torch.ones(width))

    def forward(self, vectors: Tensor, features: Features | None = None) -> Tensor:
        if features and features.with_stages:
            parts = vectors.detach().split(self.widths, dim=1)
            features.stages = [part.reshape(-1, *shape) for part, shape in zip(parts, self._shapes, strict=True)]
        chosen = (self._chosen(vectors) - self.mean) / self.deviation
        return F.normalize(chosen) if self._standardises else chosen

    def fit(self, vectors: Tensor) -> None:
        if self._standardises:
            self.mean, self.deviation = standard_scale(self._chosen(vectors))

    def _chosen(self, vectors: Tensor) -> Tensor:
        chosen = vectors[:, -len(self.mean) :]
        return signed_root(chosen) if self._standardises else chosen


class SmallHead(Stages):
    """A linear layer, perhaps after a hidden one. It has no stage of its own."""

    def __init__(self, inputs: int, outputs: int, settings: FrozenSettings) -> None:
        hidden = (
            [nn.Linear(inputs, settings.hidden), nn.ReLU(), nn.Dropout(settings.dropout)] if settings.hidden else []
        )
        super().__init__(*hidden, FinalLayer(settings.hidden or inputs, outputs))

    def forward(self, inputs: Tensor, features: Features | None = None) -> Tensor:
        *hidden, final = self
        for layer in hidden:
            inputs = layer(inputs)
        return final(inputs, features)


class FrozenTrunk(SharedTrunk):
    """Its trunk is the `backbone` and then the `input_norm`."""

    def __init__(
        self,
        body: Body,
        settings: FrozenSettings,
        heads: Sequence[Sequence[int]],
        extra_outputs: int,
        statistics: Statistics,
    ) -> None:
        backbone = StageVectors(body)
        input_norm = InputNorm(backbone.shapes, settings)
        branches = [SmallHead(len(input_norm.mean), len(kept) + extra_outputs, settings) for kept in heads]
        super().__init__(Stages(backbone, input_norm), branches, type(self), heads, statistics)

    @property
    def backbone(self) -> StageVectors:
        return cast(StageVectors, self.trunk[0])

    @property
    def input_norm(self) -> InputNorm:
        return cast(InputNorm, self.trunk[1])

    def backbone_alone(self) -> SharedTrunk:
        """Its `run_trunk` gives the vectors."""
        return SharedTrunk(Stages(self.backbone), [], self.kind, [], self.statistics)

    def heads_after(self, *layers: nn.Module) -> SharedTrunk:
        """The same heads on (N, D) vectors, with `layers` in the trunk's place."""
        return SharedTrunk(Stages(*layers), self.heads, self.kind, self.head_classes, None)
