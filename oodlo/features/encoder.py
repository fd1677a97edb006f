"""The frozen backbone that an ensemble and its folds have in common. It is built only if it is needed, and once."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from oodlo.features.extractor import FeatureExtractor
from oodlo.networks.architecture import Architecture
from oodlo.networks.assembly import build_heads
from oodlo.networks.classifier import Classifier, SharedTrunk, Statistics, portable_weights
from oodlo.networks.features import Stages
from oodlo.networks.frozen_trunk import BACKBONE, FrozenTrunk, StageVectors
from oodlo.networks.state_files import state_digest
from oodlo.system.cache import Chunks, cache_entry
from oodlo.system.code_digests import source_digest
from oodlo.system.compute import Compute


class Encoder:
    """From images to (N, D) vectors. While their features are cached, its `digest` is all that is needed of it.

    Args:
        architecture: that of a frozen trunk.
        statistics: what the images are normalised by.
        build: seeds torch's generator, and makes the backbone with its weights.
        digest: of those weights, as recorded. Without one, they are built to be hashed.
        cache: the folder that remembers the shapes of its stages.
    """

    def __init__(
        self,
        architecture: Architecture,
        statistics: Statistics,
        build: Callable[[], StageVectors],
        digest: str | None,
        cache: Path,
    ) -> None:
        self._architecture = architecture
        self._statistics = statistics
        self._build = build
        self._digest = digest
        self._cache = cache
        self._on_devices: dict[Compute, Classifier] = {}

    @cached_property
    def key(self) -> list[object]:
        """All that decides its features, but for their rounding."""
        model = self._architecture.model
        digest = self._digest or state_digest(self.backbone.state_dict())
        return [digest, self._statistics, model.target, model.options, source_digest(model.target)]

    @property
    def backbone(self) -> StageVectors:
        return self._built[0]

    @cached_property
    def weights(self) -> dict[str, Tensor]:
        """Under their names in a whole member."""
        return {f"{BACKBONE}{name}": tensor for name, tensor in portable_weights(self.backbone).items()}

    @property
    def shapes(self) -> list[torch.Size]:
        """Of each stage, for one image."""
        return self._shapes[0]

    @property
    def patch_shapes(self) -> list[torch.Size]:
        return self._shapes[1]

    def new_heads(self, heads: Sequence[Sequence[int]]) -> FrozenTrunk:
        """Their first weights are drawn after the backbone's, however often that is shared."""
        shapes = self.shapes
        torch.set_rng_state(self._built[1])
        return build_heads(self._architecture, heads, shapes, self._statistics)

    def trained_heads(self, heads: Sequence[Sequence[int]], weights: Mapping[str, Tensor]) -> FrozenTrunk:
        """Without the backbone, in evaluation mode."""
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            trunk = build_heads(self._architecture, heads, self.shapes, self._statistics)
            trunk.load_state_dict({name: each for name, each in weights.items() if not name.startswith(BACKBONE)})
        return trunk.eval()

    def on_device(self, compute: Compute) -> Classifier:
        """A copy that is rewritten for inference. Its `run_trunk` gives the vectors."""
        if compute not in self._on_devices:
            alone = SharedTrunk(Stages(self.backbone), [], FrozenTrunk, [], self._statistics)
            self._on_devices[compute] = FeatureExtractor(alone, compute).classifier
        return self._on_devices[compute]

    @cached_property
    def _built(self) -> tuple[StageVectors, Tensor]:
        """The backbone, and the generator's state after it."""
        with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
            return self._build().eval(), torch.get_rng_state()

    @cached_property
    def _shapes(self) -> tuple[list[torch.Size], list[torch.Size]]:
        def measure() -> Chunks:
            yield "shapes", np.array(json.dumps([self.backbone.shapes, self.backbone.patch_shapes]))

        stored = cache_entry(self._cache, "features", [*self.key, "shapes"]).get(measure)
        stages, patches = json.loads(stored["shapes"].item())
        return list(map(torch.Size, stages)), list(map(torch.Size, patches))
