"""The ordinary input source: whole networks on pixels."""

from collections.abc import Callable, Collection

import numpy as np
from torch import Tensor, from_numpy

from oodlo.data.augmentation import to_float
from oodlo.data.images import ImageSet
from oodlo.ensemble.building import restore_classifier
from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.extractor import Extracted, FeatureExtractor
from oodlo.ensemble.outputs import FEATURE_MAPS, FINAL_LAYERS, OutputKind, Patches
from oodlo.runs.ensemble import EnsemblePlan

State = dict[str, Tensor]


class PixelSource:
    """Training calls `trainable`, `batch`, `to_inputs` and `final_weights`. Scoring calls the rest."""

    def __init__(self, ensemble: EnsemblePlan, compute: Compute) -> None:
        self.ensemble, self.compute = ensemble, compute
        self._extractor: tuple[int, FeatureExtractor] | None = None

    def trainable(self, member: Classifier) -> Classifier:
        """The part of a new member that trains."""
        return member

    def batch(self, images: ImageSet, rows: np.ndarray) -> np.ndarray:
        return images.images[rows]

    def to_inputs(self, batch: Tensor, augment: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """From a `batch` on the device to what the trainable part takes."""
        return to_float(augment(batch) if augment else batch)

    def final_weights(self, trained: State) -> tuple[State, State]:
        """From the trainable part's weights, the member's own and those that its folds have in common with it."""
        return trained, {}

    def is_worth_caching(self, kind: OutputKind) -> bool:
        """Feature maps and patches are too large, and layers need no pass."""
        return kind not in (FEATURE_MAPS, FINAL_LAYERS) and not isinstance(kind, Patches)

    def prepare(self, images: ImageSet, rows: np.ndarray) -> None:
        """Do at once what reading these rows would do a batch at a time."""

    def read(self, member: int, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]) -> Extracted:
        """A finished member's outputs. Only one member is in memory at a time."""
        if self._extractor is None or self._extractor[0] != member:
            self._extractor = None
            self._extractor = member, FeatureExtractor(restore_member(self.ensemble, member), self.compute)
        return self._extractor[1].read(to_float(from_numpy(images.images[rows]).to(self.compute.device)), kinds)


def restore_member(ensemble: EnsemblePlan, member: int) -> Classifier:
    return restore_classifier(ensemble.architecture, ensemble.heads(member), ensemble.folder.member(member).weights())
