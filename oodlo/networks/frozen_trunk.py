"""K small heads on a backbone that never changes. Its features can be computed once, and the heads trained on them."""

from collections.abc import Sequence
from typing import Self, cast

import torch
from torch import Tensor, nn

from oodlo.networks.architecture import FrozenSettings
from oodlo.networks.backbone import Body
from oodlo.networks.classifier import SharedTrunk, Statistics
from oodlo.networks.features import FeatureModule, Features, FinalLayer, Stages
from oodlo.networks.fusion import CPU_BATCH
from oodlo.networks.tiled import Tiled
from oodlo.networks.whitening import (
    WhitenedBlocks,
    signed_root,
    standard_scale,
    unit_points,
    within_class_whitening,
)
from oodlo.system.compute import chunks_of

BACKBONE = "trunk.0."  # What the names of its weights begin with.


class StageVectors(FeatureModule):
    """Normalised images to one vector each, in which the body's stages stand side by side."""

    def __init__(self, body: Body | Tiled) -> None:
        super().__init__()
        self.body = body
        features = body.example_features()
        self.shapes = [stage.shape[1:] for stage in features.stages]
        self.patch_shapes = [patches.shape[1:] for patches in features.patches]

    def forward(self, images: Tensor, features: Features | None = None) -> Tensor:
        by_chunk = []
        chunks = chunks_of(images, CPU_BATCH) if images.is_cpu else (images,)
        for chunk in chunks:
            by_chunk.append(
                Features(with_stages=True, with_patches=bool(features and features.with_patches), differentiable=True)
            )
            self.body(chunk, by_chunk[-1])
        if features:
            features.patches = list(map(torch.cat, zip(*(each.patches for each in by_chunk), strict=True)))
        vectors = [torch.cat([stage.flatten(1) for stage in each.stages], dim=1) for each in by_chunk]
        return torch.cat(vectors)


class InputNorm(FeatureModule):
    """From a `StageVectors` vector to the `width` numbers that the heads read. It declares the stages."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, shapes: Sequence[torch.Size], settings: FrozenSettings) -> None:
        super().__init__()
        self._shapes = list(shapes)
        self._settings = settings
        self.widths = [shape.numel() for shape in shapes]
        self.blocks = WhitenedBlocks(shapes, settings.blocks) if settings.blocks else None
        if self.blocks:
            self.width = sum(self.blocks.widths)
        else:
            self.width = sum(self.widths) if settings.stages == "all" else self.widths[-1]
            self.register_buffer("mean", torch.zeros(self.width))
            self.register_buffer("deviation", torch.ones(self.width))

    def forward(self, vectors: Tensor, features: Features | None = None) -> Tensor:
        if features and features.with_stages:
            features.stages = self._stages(vectors.detach())
        if self.blocks:
            return self.blocks(self._stages(vectors))
        chosen = vectors[:, -self.width :]
        if not self._settings.standardise:
            return chosen
        return unit_points(signed_root(chosen), self.mean, self.deviation)

    def fit(self, vectors: Tensor, labels: Tensor, device: torch.device) -> Tensor | None:
        """Returns a (`width`, `width`) whitening that the heads are to train after, unless it whitens by itself."""
        if self.blocks:
            self.blocks.fit(self._stages(vectors), labels, device)
        elif self._settings.standardise:
            self.mean, self.deviation = standard_scale(signed_root(vectors[:, -self.width :]))
            return within_class_whitening(self(vectors), labels, self._settings.shrinkage).whitening
        return None

    def _stages(self, vectors: Tensor) -> list[Tensor]:
        parts = vectors.split(self.widths, dim=1)
        return [part.reshape(-1, *shape) for part, shape in zip(parts, self._shapes, strict=True)]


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
    """Its trunk is a backbone and then the `input_norm`. It begins without the backbone, which folds can share.

    `shapes` are those of the backbone's stages.
    """

    def __init__(
        self,
        shapes: Sequence[torch.Size],
        settings: FrozenSettings,
        heads: Sequence[Sequence[int]],
        extra_outputs: int,
        statistics: Statistics,
    ) -> None:
        input_norm = InputNorm(shapes, settings)
        branches = [SmallHead(input_norm.width, len(kept) + extra_outputs, settings) for kept in heads]
        super().__init__(Stages(nn.Identity(), input_norm), branches, type(self), heads, statistics)

    def with_backbone(self, backbone: StageVectors) -> Self:
        self.trunk[0] = backbone
        return self

    @property
    def input_norm(self) -> InputNorm:
        return cast(InputNorm, self.trunk[1])

    def heads_after(self, *layers: nn.Module) -> SharedTrunk:
        """The same heads on (N, D) vectors, with `layers` in the trunk's place."""
        return SharedTrunk(Stages(*layers), self.heads, self.kind, self.head_classes, None)
