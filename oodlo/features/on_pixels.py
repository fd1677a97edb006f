"""The ordinary inputs: whole networks train on, and pass over, the pixels of an `ImageSet`."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import log2
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from oodlo.data.augmentation import Augmentation, ShiftAndFlip, to_float
from oodlo.data.images import ImageSet, Shape, cap_batch_size
from oodlo.data.readers import Reader, Request
from oodlo.features.extractor import FeatureExtractor
from oodlo.features.outputs import FEATURE_MAPS, FINAL_LAYERS, IMAGES, NETWORKS, Extracted, OutputKind, Patches
from oodlo.features.trained import TrainedEnsemble
from oodlo.metrics.anomaly_maps import on_finest_grid
from oodlo.networks.classifier import Classifier
from oodlo.system.compute import Compute

State = dict[str, Tensor]

_GPU_BATCH = 1000


@dataclass(frozen=True)
class ReadOptions:
    """Of these, only `compute` changes a result, and only its rounding.

    Attributes:
        cache: the folder for features and logits.
        fills_device: on a GPU, small images come in larger batches than `batch_size`.
        workers: the processes that read files on demand. With None, one for each core.
        patches: those to cache with a frozen backbone's features, so that one pass serves a detector on patches too.
    """

    compute: Compute
    cache: Path
    batch_size: int = 100
    fills_device: bool = False
    workers: int | None = None
    show_progress: bool = True
    patches: Patches = field(default_factory=lambda: Patches(()))

    def for_passes(self, shape: Shape) -> "ReadOptions":
        """With a batch of such images that suits the device, and whose patches fit in memory."""
        size = self.batch_size
        if self.fills_device and self.compute.device.type == "cuda":
            size = max(size, cap_batch_size(_GPU_BATCH, shape))
        return replace(self, batch_size=cap_batch_size(size, shape) if self.patches.stages else size)

    def in_batches(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, range(self.batch_size, len(rows), self.batch_size))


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
        """Feature maps and patches are too large, and the others need no pass."""
        return kind not in (FEATURE_MAPS, FINAL_LAYERS, IMAGES, NETWORKS) and not isinstance(kind, Patches)

    def prepare(self, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]) -> None:
        """Do at once what reading these rows would do a batch at a time."""

    def read(
        self, member: int, images: ImageSet, rows: np.ndarray, kinds: Collection[OutputKind]
    ) -> Iterator[Extracted]:
        """A member's outputs, a batch at a time."""
        extractor = self._extractor(member)
        batches = self.options.for_passes(images.shape).in_batches(rows)
        for batch, inputs in zip(batches, device_batches(images, rows, self.options), strict=True):
            extracted = extractor.read(inputs, kinds)
            for kind in kinds:
                if isinstance(kind, Patches) and kind.sample:
                    count = patches_per_image(kind.sample, len(self.ensemble.dataset.train))
                    extracted[kind] = sampled(extracted[kind], images.row_digests[batch], count)
            yield extracted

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


def patches_per_image(sample: int, images: int) -> int:
    """A power of two, so that a few more images seldom change it, and the cache with it."""
    return 1 << max(0, round(log2(sample / images)))


def sampled(stages: Sequence[Tensor], digests: np.ndarray, count: int) -> list[Tensor]:
    """From (N, H, W, C) to (N, at most `count`, 1, C), with the same places in each stage.

    The sample depends on the image alone, and not on its batch or its device.
    """
    flat = [stage.flatten(1, 2) for stage in on_finest_grid(stages)]
    generators = (np.random.RandomState([0, *digest]) for digest in digests)
    places = torch.from_numpy(np.array([each.permutation(flat[0].shape[1])[:count] for each in generators]))
    return [stage[torch.arange(len(stage))[:, None], places, None] for stage in flat]
