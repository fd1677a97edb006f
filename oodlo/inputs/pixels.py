"""The ordinary input source: whole networks on pixels."""

from collections.abc import Callable, Collection, Iterable, Iterator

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
    """Training calls `trainable`, `batches`, `to_inputs` and `final_weights`. Scoring calls the rest."""

    def __init__(self, ensemble: EnsemblePlan, compute: Compute) -> None:
        self.ensemble, self.compute = ensemble, compute
        self._extractor: tuple[int, FeatureExtractor] | None = None

    def trainable(self, member: Classifier) -> Classifier:
        """The part of a new member that trains."""
        return member

    def batches(self, images: ImageSet, batches: Iterable[np.ndarray]) -> Iterator[Tensor]:
        """What lies at each array of rows, on the CPU."""
        return self._pixels(images, batches)

    def to_inputs(self, batch: Tensor, augment: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """From a batch on the device to what the trainable part takes."""
        return to_float(augment(batch) if augment else batch)

    def final_weights(self, trained: State) -> tuple[State, State]:
        """From the trainable part's weights, the member's own and those that its folds have in common with it."""
        return trained, {}

    def is_worth_caching(self, kind: OutputKind) -> bool:
        """Feature maps and patches are too large, and layers need no pass."""
        return kind not in (FEATURE_MAPS, FINAL_LAYERS) and not isinstance(kind, Patches)

    def prepare(self, images: ImageSet, rows: np.ndarray) -> None:
        """Do at once what reading these rows would do a batch at a time."""

    def read(
        self, member: int, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]
    ) -> Iterator[Extracted]:
        """A finished member's outputs, a batch at a time. Only one member is in memory at a time."""
        if self._extractor is None or self._extractor[0] != member:
            self._extractor = None
            self._extractor = member, FeatureExtractor(restore_member(self.ensemble, member), self.compute)
        return (self._extractor[1].read(inputs, kinds) for inputs in self._on_device(images, rows))

    def in_batches(self, rows: np.ndarray) -> list[np.ndarray]:
        size = self.ensemble.settings.scoring.batch_size
        return np.split(rows, range(size, len(rows), size))

    def _on_device(self, images: ImageSet, rows: np.ndarray) -> Iterator[Tensor]:
        return (to_float(pixels.to(self.compute.device)) for pixels in self._pixels(images, self.in_batches(rows)))

    def _pixels(self, images: ImageSet, batches: Iterable[np.ndarray]) -> Iterator[Tensor]:
        if isinstance(pixels := images.images, np.ndarray):
            return (from_numpy(np.ascontiguousarray(pixels[rows])) for rows in batches)
        return pixels.batches(batches, self.ensemble.settings.files.workers, pinned=self.compute.device.type == "cuda")


def restore_member(ensemble: EnsemblePlan, member: int) -> Classifier:
    return restore_classifier(ensemble.architecture, ensemble.heads(member), ensemble.folder.member(member).weights())
