"""Image sets: always uint8 (N, H, W, C), in memory, in a memory map, or read from files on demand."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from math import ceil, prod
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from oodlo.data.input_size import Interpolation
from oodlo.errors import OodloError, some_of
from oodlo.system.files import json_digest

if TYPE_CHECKING:
    from torch import Tensor

_CHUNK_BYTES = 1 << 22
_BATCH_PIXELS = 100 * 224 * 224


class Shape(NamedTuple):
    height: int
    width: int
    channels: int


@dataclass(frozen=True)
class Preparation:
    """How an image becomes pixels: scaled until `shape` is the share `crop_fraction` of it, and cut to its centre.

    Args:
        least_kept: an image of which the cut would keep a smaller share is squeezed in whole.
        levels: the values that are black and white in images of more than 8 bits.
        fourth_band: whether that band is a measurement, and not transparency.
        as_openood: give exactly the pixels of torchvision's Resize and CenterCrop.
        squash: scale each side on its own, whatever that does to the image's proportions.
        to_srgb: convert images that have another colour profile.
    """

    shape: Shape
    interpolation: Interpolation = "bilinear"
    crop_fraction: float = 1.0
    least_kept: float = 0.0
    levels: tuple[float, float] | None = None
    fourth_band: bool = False
    as_openood: bool = False
    squash: bool = False
    to_srgb: bool = False

    @property
    def changes(self) -> dict[str, Any]:
        """What differs from the defaults."""
        usual = asdict(Preparation(self.shape))
        return {name: value for name, value in asdict(self).items() if value != usual[name]}

    def origin(self, source: str) -> str:
        """What identifies the pixels that this makes of some files."""
        # `as_openood` leaves OpenOOD's square images as they are.
        # An image that `to_srgb` converts shows that in its own digest.
        changes = replace(self, as_openood=False, to_srgb=False).changes
        return json_digest([source, changes]) if changes else source

    @property
    def in_whole_pixels(self) -> bool:
        return self.as_openood or (self.interpolation, self.crop_fraction) != ("bilinear", 1)

    @property
    def draft_side(self) -> int | None:
        """A JPEG decodes far faster at a fraction of its size. Twice what is needed loses next to nothing."""
        if self.as_openood or not replace(self, to_srgb=False).changes:
            return None
        return ceil(2 * max(self.shape[:2]) / self.crop_fraction)


class LazyImages(Protocol):
    """Stands in for a uint8 (N, H, W, C) array whose images are read only when they are needed."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any) -> np.ndarray: ...

    def subset(self, rows: np.ndarray) -> "LazyImages": ...

    def batches(self, batches: Iterable[np.ndarray], workers: int | None, pinned: bool) -> Iterator["Tensor"]:
        """The images at each array of rows, read ahead by so many processes."""


@dataclass(frozen=True, eq=False)
class ImageSet:
    """Images, and their labels if they have any.

    Args:
        images: uint8 (N, H, W, C).
        labels: (N,) class numbers.
        origin: a digest of the files that the pixels were decoded from. If given, it identifies the set
            in place of the pixels, so that a new JPEG decoder does not orphan trained members.
        masks: (N, H, W, 1), bright where an image has a defect.
        paths: (N,) the file of each image, for `oodlo.predictions`.
    """

    images: np.ndarray | LazyImages
    labels: np.ndarray | None = None
    origin: str | None = None
    masks: "ImageSet | None" = None
    paths: np.ndarray | None = None

    def __post_init__(self) -> None:
        images = self.images
        is_array = isinstance(images, np.ndarray) or hasattr(images, "batches")
        is_tensors = getattr(images, "is_model_input", False)
        if (
            not is_array
            or not (is_tensors or images.dtype == np.uint8)
            or len(images.shape) != 4
            or not all(images.shape)
        ):
            given = f"{getattr(images, 'dtype', type(images).__name__)} {getattr(images, 'shape', '')}"
            raise OodloError(f"An image set must be a uint8 array (N, H, W, C) with N ≥ 1, not {given}.")
        if self.labels is not None:
            labels = np.asarray(self.labels)
            if labels.shape != (len(images),) or labels.dtype.kind not in "iu":
                raise OodloError(
                    f"{len(images)} images need as many whole-number labels, not {labels.dtype} {labels.shape}."
                )
            object.__setattr__(self, "labels", labels.astype(np.int64))

    def __len__(self) -> int:
        return len(self.images)

    @property
    def shape(self) -> Shape:
        return Shape(*self.images.shape[1:])

    @property
    def is_on_demand(self) -> bool:
        return not isinstance(self.images, np.ndarray)

    @property
    def targets(self) -> np.ndarray:
        """The labels of a set that must have them."""
        if self.labels is None:
            raise OodloError("Training and test images need labels. Pass them to ImageSet.")
        return self.labels

    @cached_property
    def pixel_digest(self) -> str:
        digest = hashlib.sha256(repr(self.images.shape).encode())
        for chunk in chunks(self.images):
            digest.update(np.ascontiguousarray(chunk).data)
        return digest.hexdigest()

    @cached_property
    def row_digests(self) -> np.ndarray:
        """(N,) a digest of each image's pixels."""
        return np.fromiter(
            (image_digest(image) for chunk in chunks(self.images) for image in np.asarray(chunk)), "S16", len(self)
        )

    def set_row_digests(self, row_digests: np.ndarray) -> "ImageSet":
        """This set, spared from reading all its pixels for their digests."""
        vars(self)["row_digests"] = row_digests
        return self

    def labelled(self, labels: np.ndarray | None) -> "ImageSet":
        return ImageSet(self.images, labels, self.origin, paths=self.paths).set_row_digests(self.row_digests)

    @cached_property
    def fingerprint(self) -> str:
        """What identifies the images and labels, wherever they are stored."""
        labels = None if self.labels is None else hashlib.sha256(self.labels.astype("<i8").data).hexdigest()
        return json_digest([self.origin or self.pixel_digest, self.images.shape, labels])

    def subset(self, indices: np.ndarray, pixels: np.ndarray | None = None) -> "ImageSet":
        """The images at `indices`. Pass their `pixels` if these are already gathered, as in a memory map."""
        origin = self.origin and json_digest([self.origin, indices.tolist()])
        labels = None if self.labels is None else self.labels[indices]
        masks = self.masks and self.masks.subset(indices)
        paths = None if self.paths is None else np.asarray(self.paths)[indices]
        if not isinstance(self.images, np.ndarray):
            on_demand = ImageSet(self.images.subset(indices), labels, origin, masks, paths)
            return on_demand.set_row_digests(self.row_digests[indices])
        return ImageSet(self.images[indices] if pixels is None else pixels, labels, origin, masks, paths)

    def at_most(self, count: int | None) -> "ImageSet":
        """A fixed random sample, in the set's order. The first images might all be of one class."""
        if count is None or count >= len(self):
            return self
        samples = vars(self).setdefault("_samples", {})  # Each of a sweep's jobs asks, and would hash it again.
        if count not in samples:
            samples[count] = self.subset(sample(len(self), count))
        return samples[count]


@dataclass(frozen=True, eq=False)
class Dataset:
    """The in-distribution data, which is what a `data._target_` returns.

    Args:
        train: labelled images. The validation images are held out of these.
        test: labelled images of the same shape.
        classes: the name of each class number.
        groups: lists of similar classes, for `split=groups`.
        ood: OOD sets that come with the data, by name.
        preparation: how other images are made like these. By default they are scaled and cut to their shape.
        scenes: a number for each training image. Images that share one, such as a patient's, stay in one split.
        validation_rows: the training images to validate on, in place of a random choice.
        test_is_held_out: whether the test images were drawn from the training images' own source.
    """

    train: ImageSet
    test: ImageSet
    classes: Sequence[str]
    groups: Sequence[Sequence[int]] | None = None
    ood: Mapping[str, ImageSet] = field(default_factory=dict)
    preparation: Preparation | None = None
    scenes: np.ndarray | None = None
    validation_rows: np.ndarray | None = None
    test_is_held_out: bool = False

    @property
    def has_test(self) -> bool:
        """Data without test images has its training images in their place."""
        return self.test is not self.train

    @property
    def prepared_as(self) -> Preparation:
        return self.preparation or Preparation(self.train.shape)

    def __post_init__(self) -> None:
        if self.train.shape != self.test.shape:
            raise OodloError(f"Training images are {self.train.shape} but test images are {self.test.shape}.")
        for name, part in (("training", self.train), ("test", self.test)):
            if part.targets.min() < 0 or part.targets.max() >= len(self.classes):
                raise OodloError(
                    f"The {name} labels run from {part.targets.min()} to {part.targets.max()}, "
                    f"but {len(self.classes)} classes need labels from 0 to {len(self.classes) - 1}."
                )
        if self.scenes is not None and np.shape(self.scenes) != (len(self.train),):
            raise OodloError(f"`scenes` needs a number for each of the {len(self.train)} training images.")
        self.check_counts()

    def check_counts(self) -> None:
        counts = np.bincount(self.train.targets, minlength=len(self.classes))
        if scarce := [name for name, count in zip(self.classes, counts, strict=True) if count < 2]:
            raise OodloError(
                f"These classes have fewer than two training images, one to train on and one to validate "
                f"on: {some_of(scarce)}. Add images, or remove the classes."
            )


def image_digest(image: np.ndarray) -> bytes:
    digest = hashlib.sha256(repr(image.shape).encode())
    digest.update(np.ascontiguousarray(image).data)
    return digest.digest()[:16]


def balanced_sample(labels: np.ndarray, count: int) -> np.ndarray:
    """A fixed choice of `count` positions, in order, that takes from each class in turn while it has any left."""
    shuffled = np.random.RandomState(0).permutation(len(labels))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    turns = np.arange(len(labels)) - np.searchsorted(labels[by_class], labels[by_class])
    return np.sort(by_class[np.argsort(turns, kind="stable")[:count]])


def sample(size: int, count: int) -> np.ndarray:
    """A fixed random choice of at most `count` of the numbers below `size`, in order."""
    return np.sort(np.random.RandomState(0).permutation(size)[:count])


def chunks(images: np.ndarray | LazyImages, indices: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """The images a few megabytes at a time, so that a memory map is never read whole."""
    step = max(1, _CHUNK_BYTES // prod(images.shape[1:]))
    for start in range(0, len(images if indices is None else indices), step):
        yield images[start : start + step] if indices is None else images[indices[start : start + step]]


def cap_batch_size(count: int, shape: Shape) -> int:
    """At most `count` such images, with no more pixels than a usual batch. Patches and maps grow with the area."""
    return max(1, min(count, _BATCH_PIXELS // (shape.height * shape.width)))


def channel_statistics(images: np.ndarray | LazyImages, indices: np.ndarray) -> tuple[list[float], list[float]]:
    """Each channel's mean and standard deviation, for pixels in [0, 1]. A constant channel gets 1 for the second."""
    counts = np.zeros((images.shape[3], 256), dtype=np.int64)
    for chunk in chunks(images, indices):
        for channel, row in enumerate(counts):
            row += np.bincount(chunk[..., channel].ravel(), minlength=256)  # noqa: PLW2901
    shares = counts / counts.sum(axis=1, keepdims=True)
    levels = np.arange(256) / 255
    mean = (shares * levels).sum(axis=1)
    std = np.sqrt((shares * (levels - mean[:, None]) ** 2).sum(axis=1))
    return mean.tolist(), np.where(std > 1e-6, std, 1.0).tolist()
