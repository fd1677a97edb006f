"""The ordinary inputs: whole networks on the pixels of an `ImageSet`."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from oodlo.data.augmentation import Augmentation, ShiftAndFlip, to_float
from oodlo.data.images import ImageSet
from oodlo.ensemble.classifier import Classifier
from oodlo.ensemble.extractor import FeatureExtractor
from oodlo.ensemble.outputs import FEATURE_MAPS, FINAL_LAYERS, Extracted, OutputKind, Patches
from oodlo.ensemble.trained import TrainedEnsemble
from oodlo.inputs.options import ReadOptions
from oodlo.inputs.patch_samples import patches_per_image, sampled
from oodlo.inputs.reader import Reader, Request

State = dict[str, Tensor]


class PixelReader(Reader):
    """It augments whole batches on the device."""

    def __init__(self, images: ImageSet, options: ReadOptions, augmentation: Augmentation | None = None) -> None:
        self._images = images
        self._options = options
        self._augmentation = augmentation

    def __len__(self) -> int:
        return len(self._images)

    @property
    def labels(self) -> np.ndarray:
        return self._images.targets

    def draw(self, random: np.random.Generator, visits: np.ndarray) -> np.ndarray:
        if self._augmentation is None:
            return super().draw(random, visits)
        if isinstance(self._augmentation, ShiftAndFlip):
            return self._augmentation.draw_in_turn(random, visits)
        return self._augmentation.draw(random, len(visits))

    def batches(self, requests: Sequence[Request]) -> Iterator[Tensor]:
        return _pixels(self._images, [request.rows for request in requests], self._options)

    def to_inputs(self, batch: Tensor, choices: Tensor | None = None) -> Tensor:
        if self._augmentation and choices is not None:
            batch = self._augmentation.apply(batch, choices)
        return to_float(batch)


class PixelTraining:
    """Which part of a new member trains, and on what. Here all of it does, on pixels."""

    def __init__(self, member: Classifier, options: ReadOptions) -> None:
        self.trainable = member
        self.options = options

    def reader(self, images: ImageSet, augmentation: Augmentation | None = None) -> Reader:
        return PixelReader(images, self.options, augmentation)

    def final_weights(self, trained: State) -> State:
        """The member's own weights, from those of its trainable part."""
        return trained


class PixelSource:
    """Where a trained ensemble's outputs come from. Only one member is in memory at a time."""

    def __init__(self, ensemble: TrainedEnsemble, options: ReadOptions) -> None:
        self.ensemble = ensemble
        self.options = options
        self._extractors: dict[int, FeatureExtractor] = {}
        self._final_layers: dict[int, list[Tensor]] = {}

    def is_worth_caching(self, kind: OutputKind) -> bool:
        """Feature maps and patches are too large, and layers need no pass."""
        return kind not in (FEATURE_MAPS, FINAL_LAYERS) and not isinstance(kind, Patches)

    def prepare(self, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]) -> None:
        """Do at once what reading these rows would do a batch at a time."""

    def read(
        self, member: int, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]
    ) -> Iterator[Extracted]:
        """A member's outputs, a batch at a time."""
        extractor = self._extractor(member)
        batches = self.options.for_passes(images.shape).in_batches(rows)
        for batch, inputs in zip(batches, device_batches(images, rows, self.options), strict=True):
            found = extractor.read(inputs, kinds)
            for kind in kinds:
                if isinstance(kind, Patches) and kind.sample:
                    count = patches_per_image(kind.sample, len(self.ensemble.dataset.train))
                    found[kind] = sampled(found[kind], images.row_digests[batch], count)
            yield found

    def final_layers(self, member: int) -> list[Tensor]:
        if member not in self._final_layers:
            self._final_layers[member] = self._extractor(member).final_layers()
        return self._final_layers[member]

    def _extractor(self, member: int) -> FeatureExtractor:
        if member not in self._extractors:
            self._extractors.clear()
            self._extractors[member] = FeatureExtractor(self.ensemble.classifier(member), self.options.compute)
        return self._extractors[member]


def device_batches(images: ImageSet, rows: np.ndarray, options: ReadOptions) -> Iterator[Tensor]:
    """The images at some rows, as float batches on the device."""
    for pixels in _pixels(images, options.for_passes(images.shape).in_batches(rows), options):
        yield to_float(pixels.to(options.compute.device))


def _pixels(images: ImageSet, batches: Iterable[np.ndarray], options: ReadOptions) -> Iterator[Tensor]:
    pixels = images.images
    if isinstance(pixels, np.ndarray):
        return (torch.from_numpy(np.ascontiguousarray(pixels[rows])) for rows in batches)
    return pixels.batches(batches, options.workers, pinned=options.compute.device.type == "cuda")
