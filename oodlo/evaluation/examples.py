"""The images that an evaluation keeps for the report, as mistakes.npz.

Each set's worst mistakes are `rows:SET`, `classes:SET`, `images:SET`, `maps:SET` and `masks:SET`, and its easiest
images have the prefix `caught_`. Some training images are the `sheet`.
"""

from collections.abc import Mapping

import numpy as np

from oodlo.data.images import ImageSet, Preparation, Shape, balanced_sample
from oodlo.data.mapped import reshape_array
from oodlo.data.roles import EvaluationSet, Role
from oodlo.features.trained import TrainedEnsemble
from oodlo.metrics.per_image import ImageResults

_COUNT = 10
_SHEET_IMAGES = 30
_LARGEST_SIDE = 96


def examples(sets: Mapping[str, EvaluationSet], scored: Mapping[str, ImageResults]) -> dict[str, np.ndarray]:
    """The ID images with the lowest scores, and each OOD set's with the highest and the lowest."""
    arrays: dict[str, np.ndarray] = {}
    for name, each in sets.items():
        results = scored[name]
        lowest = np.argsort(results.scores, kind="stable")[:_COUNT]
        highest = np.argsort(-results.scores, kind="stable")[:_COUNT]
        if each.role is Role.IN_DISTRIBUTION:
            chosen = {"": lowest}
            classes = results.labels
        else:
            chosen = {"": highest, "caught_": lowest}
            classes = results.classes
        assert classes is not None
        for prefix, rows in chosen.items():
            own = _arrays_of(each.images, rows, results.maps) | {"classes": classes[rows]}
            arrays |= {f"{prefix}{kind}:{name}": array for kind, array in own.items()}
    return arrays


def training_sheet(ensemble: TrainedEnsemble) -> dict[str, np.ndarray]:
    """Some images of every class, as the network gets them. A checkpoint may have no training files to open."""
    train = ensemble.dataset.train
    rows = ensemble.held_out_rows if train.is_on_demand else np.arange(len(train))
    rows = rows[balanced_sample(train.targets[rows], _SHEET_IMAGES)]
    rows = rows[np.argsort(train.targets[rows], kind="stable")]
    return {"sheet": _thumbnails(train.images[rows]), "sheet_classes": train.targets[rows]}


def _arrays_of(images: ImageSet, rows: np.ndarray, maps: np.ndarray | None) -> dict[str, np.ndarray]:
    arrays = {"rows": rows, "images": _thumbnails(images.images[rows])}
    if maps is not None:
        arrays["maps"] = maps[rows]
        if images.masks:
            arrays["masks"] = _thumbnails(images.masks.images[rows])
    return arrays


def _thumbnails(images: np.ndarray) -> np.ndarray:
    if images.shape[3] not in (1, 3):
        shown = 3 if images.shape[3] == 4 else 1
        images = images[..., :shown]
    height, width, channels = images.shape[1:]
    scale = min(1, _LARGEST_SIDE / max(height, width))
    return reshape_array(
        images, Preparation(Shape(max(1, round(scale * height)), max(1, round(scale * width)), channels))
    )
