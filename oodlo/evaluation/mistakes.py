"""The images for the report: those that a detector gets most wrong, and some that it learnt from."""

from collections.abc import Mapping

import numpy as np

from oodlo.data.images import ImageSet, Preparation, Shape, balanced_sample
from oodlo.data.mapped import reshape_array

_COUNT, _SHEET_IMAGES = 10, 30
_LARGEST_SIDE = 64


def worst_mistakes(
    sets: Mapping[str, ImageSet], scores: Mapping[str, np.ndarray], classes: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """mistakes.npz: the ID images with the lowest scores, and each OOD set's with the highest, worst first."""
    arrays: dict[str, np.ndarray] = {}
    for name, images in sets.items():
        rows = np.argsort(scores[name] if name == "id" else -scores[name], kind="stable")[:_COUNT]
        arrays |= {
            f"rows:{name}": rows,
            f"images:{name}": _thumbnails(np.asarray(images.images[rows])),
            f"classes:{name}": images.targets[rows] if name == "id" else classes[name][rows],
        }
    return arrays


def training_sheet(train: ImageSet) -> dict[str, np.ndarray]:
    """Some training images of every class, as the network gets them."""
    rows = balanced_sample(train.targets, _SHEET_IMAGES)
    rows = rows[np.argsort(train.targets[rows], kind="stable")]
    return {"sheet": _thumbnails(np.asarray(train.images[rows])), "sheet_classes": train.targets[rows]}


def _thumbnails(images: np.ndarray) -> np.ndarray:
    if images.shape[3] not in (1, 3):
        images = images[..., : 3 if images.shape[3] == 4 else 1]
    height, width, channels = images.shape[1:]
    scale = min(1, _LARGEST_SIDE / max(height, width))
    return reshape_array(
        images, Preparation(Shape(max(1, round(scale * height)), max(1, round(scale * width)), channels))
    )
