"""The one reader of masks. A mask is a table of labels: it is made binary at its own size, and never as a photo."""

import hashlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import ExifTags, Image, ImageOps

from oodlo.data.files.decoding import in_parallel
from oodlo.data.files.pixels import READ_ERRORS, allowing_large_images, opened, reason_of, visible_box
from oodlo.data.images import ImageSet, Preparation, image_digest
from oodlo.errors import OodloError

if TYPE_CHECKING:
    from torch import Tensor

log = logging.getLogger(__name__)

_MOST_LABELS = 32  # More levels than this are soft edges.
_SAME_PROPORTIONS = 0.03
_TURNS = {  # By EXIF orientation.
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


@dataclass(frozen=True)
class Mask:
    """The defects of one image: all that any of the `files` marks. A good image has no files."""

    image: str
    files: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class MaskFiles:
    """Stands in for a uint8 (N, H, W, 1) array of masks at their images' prepared size. `masks` holds `Mask`s."""

    masks: np.ndarray
    preparation: Preparation
    dtype = np.dtype(np.uint8)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.masks), *self.preparation.shape[:2], 1

    def __len__(self) -> int:
        return len(self.masks)

    def __getitem__(self, rows: Any) -> np.ndarray:
        chosen = np.arange(len(self))[rows]
        size = self.preparation.shape.width, self.preparation.shape.height
        whole = (Image.fromarray(self.at_own_size(row) * np.uint8(255)) for row in chosen.flat)
        small = [np.asarray(each.resize(size, Image.Resampling.BOX)) for each in whole]
        return np.array(small, np.uint8).reshape(*chosen.shape, *self.shape[1:])

    def at_own_size(self, row: int) -> np.ndarray:
        """Boolean (H, W): the part of the mask that the network sees of its image."""
        marked, _ = read_mask(self.masks[row])
        left, top, right, bottom = map(round, visible_box(marked.shape[::-1], self.preparation))
        return marked[top : max(bottom, top + 1), left : max(right, left + 1)]

    def subset(self, rows: np.ndarray) -> "MaskFiles":
        return replace(self, masks=self.masks[rows])

    def batches(self, batches: Iterable[np.ndarray], workers: int | None, pinned: bool) -> Iterator["Tensor"]:
        import torch

        return (torch.from_numpy(self[rows]) for rows in batches)


def with_masks(images: ImageSet, masks: Sequence[Mask], preparation: Preparation) -> ImageSet:
    """Every mask is read once here, so that a faulty one is found before any training."""
    checked = list(in_parallel(_digest_and_doubt, masks))
    if doubts := [doubt for _, doubt in checked if doubt]:
        log.warning("Warning: %s %d of this set's %d masks are in doubt.", doubts[0], len(doubts), len(masks))
    digests = np.array([digest for digest, _ in checked], "S16")
    files = MaskFiles(np.array(masks, object), preparation)
    own = ImageSet(files, origin=hashlib.sha256(digests.tobytes()).hexdigest()).set_row_digests(digests)
    return replace(images, masks=own).set_row_digests(images.row_digests)


def full_masks(masks: ImageSet) -> Iterator[np.ndarray]:
    """Boolean (H, W), each as large as it is known."""
    for row in range(len(masks)):
        if isinstance(masks.images, MaskFiles):
            yield masks.images.at_own_size(row)
        else:
            yield _marked(masks.images[row][..., 0], is_lossy=False)


def looks_like_mask(path: str) -> bool:
    """A photo has no colour that covers half of it."""
    try:
        with opened(path) as image:
            counts = image.convert("L").histogram()
    except READ_ERRORS:
        return False
    return 2 * max(counts) > sum(counts)


def _digest_and_doubt(mask: Mask) -> tuple[bytes, str]:
    marked, doubt = read_mask(mask)
    return image_digest(np.packbits(marked, axis=1)), doubt


@allowing_large_images
def read_mask(mask: Mask) -> tuple[np.ndarray, str]:
    """Boolean (H, W), upright as its image is shown, and what had to be guessed about it."""
    path = mask.image
    layers = []
    doubts = []
    try:
        with opened(path) as image:
            orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
            # Pillow reports the size of a TIFF as it is shown.
            is_turned = orientation in (5, 6, 7, 8) and image.format != "TIFF"
            width, height = image.size[::-1] if is_turned else image.size
        for path in mask.files:
            with opened(path) as stored:
                is_upright = stored.getexif().get(ExifTags.Base.Orientation, 1) != 1
                marked = _binary(ImageOps.exif_transpose(stored), is_lossy=stored.format in ("JPEG", "MPO"))
            if _border(marked).mean() > 0.95 and 0.5 < marked.mean() < 1:
                marked = ~marked
                doubts.append(f"The mask {path} is light all round, so its dark part is taken for the defect.")
            marked, doubt = _fitted(marked, (height, width), 1 if is_upright else orientation)
            layers.append(marked)
            doubts += [f"The mask {path} {doubt}"] if doubt else []
        if len({each.shape for each in layers}) > 1:
            raise OodloError("its size is not that of the image's other masks")
    except READ_ERRORS as error:
        raise OodloError(
            f"{path} cannot be used as the mask of {mask.image}: {reason_of(error)}. Replace it, or remove the masks."
        ) from error
    whole = np.logical_or.reduce(layers) if layers else np.zeros((height, width), bool)
    if whole.shape != (height, width):  # Or its pixels would weigh otherwise than those of the good images.
        whole = np.asarray(Image.fromarray(whole).resize((width, height), Image.Resampling.NEAREST))
    return whole, next(iter(doubts), "")


def _binary(image: Image.Image, is_lossy: bool) -> np.ndarray:
    if image.mode.startswith(("I", "F")) or (image.mode == "L" and not image.has_transparency_data):
        return _marked(np.asarray(image), is_lossy)
    bands = np.asarray(image.convert("RGBA"))
    colours = bands[..., :3]
    alpha = bands[..., 3]
    if alpha.min() == 0:  # Paint on a clear layer, which may be black too.
        painted = alpha > alpha.max() / 2
        bright = painted & colours.any(axis=2)
        return bright if bright.any() else painted
    if colours.any(axis=2).all() and not is_lossy:  # No black, as in a colour map.
        return _marked(colours @ np.array([1 << 16, 1 << 8, 1]), is_lossy=False)
    return _marked(colours.max(axis=2), is_lossy)


def _marked(values: np.ndarray, is_lossy: bool) -> np.ndarray:
    """Every label but the background's counts. Soft edges are cut at half their height."""
    highest = values.max()
    if is_lossy:
        return values > max(highest / 2, 16)
    levels, counts = np.unique(values[values != 0], return_counts=True)
    if len(levels) > _MOST_LABELS and (highest > 127 or values.dtype.kind == "f"):
        return values > (float(highest) + float(values.min())) / 2
    has_no_zero = counts.sum() == values.size
    return values != (levels[counts.argmax()] if has_no_zero and len(levels) > 1 else 0)


def _border(marked: np.ndarray) -> np.ndarray:
    return np.concatenate([marked[0], marked[-1], marked[:, 0], marked[:, -1]])


def _fitted(marked: np.ndarray, shape: tuple[int, int], orientation: int) -> tuple[np.ndarray, str]:
    """A mask may be drawn on a photo as it is shown, or as it is stored. The proportions often tell which."""

    def fits(array: np.ndarray) -> bool:
        return abs(array.shape[0] * shape[1] / (array.shape[1] * shape[0]) - 1) < _SAME_PROPORTIONS

    turned = np.asarray(Image.fromarray(marked).transpose(_TURNS[orientation])) if orientation in _TURNS else None
    if turned is not None and fits(turned):
        if not fits(marked):
            return turned, ""
        return marked, "belongs to a photo with an EXIF orientation, and is taken to show it upright."
    if not fits(marked):
        height, width = marked.shape
        raise OodloError(f"its size is {width}×{height}, and the image has other proportions, {shape[1]}×{shape[0]}")
    return marked, ""
