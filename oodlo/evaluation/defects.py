"""How well the anomaly maps match the masks of defects."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch

from oodlo.data.files.masks import full_masks
from oodlo.data.images import ImageSet
from oodlo.data.roles import ID, EvaluationSet
from oodlo.method.anomaly_maps import pixel_counts, pixel_metrics
from oodlo.method.metrics import ood_metrics
from oodlo.method.results import ImageResults


def defect_metrics(sets: Mapping[str, EvaluationSet], scored: Mapping[str, ImageResults]) -> dict[str, Any] | None:
    """`defects` in results.json: of the sets that have masks, each with the good test images, and all together."""
    maps = {name: torch.from_numpy(own.maps) for name, own in scored.items() if own.maps is not None}
    if not maps:
        return None
    lowest = min(float(each.min()) for each in maps.values())
    highest = max(float(each.max()) for each in maps.values())
    counts = {}
    for name, each in sets.items():
        if each.images.masks and name != ID:
            own = pixel_counts(maps[name], full_masks(each.images.masks), (lowest, highest))
            if own[1].any():  # Its masks are not all blank.
                counts[name] = own
    if not counts:
        return None
    test = sets[ID].images
    blank = full_masks(test.masks) if test.masks else [np.zeros(test.shape[:2], bool)] * len(test)
    good = pixel_counts(maps[ID], blank, (lowest, highest))
    defective = np.concatenate([scored[name].scores for name in counts])
    return {
        "image_auroc": ood_metrics(scored[ID].scores, defective)["auroc"],
        "pixels": pixel_metrics(sum(counts.values(), good)),
        "sets": {name: pixel_metrics(good + own) for name, own in counts.items()},
        "small": _small_defects([sets[name].images for name in counts], maps[ID][0].numel()),
    }


def _small_defects(sets: Sequence[ImageSet], patches: int) -> dict[str, Any]:
    """How many of the masks mark less than one of the map's `patches`, and the usual size of a mask."""
    shares = []
    shapes = []
    for images in sets:
        for mask in full_masks(cast(ImageSet, images.masks)):
            shares.append(mask.mean())
            shapes.append(mask.shape)
    areas = patches * np.array(shares)
    return {
        "count": int(np.sum((areas > 0) & (areas < 1))),
        "masks": int(np.sum(areas > 0)),
        "mask_size": np.median(shapes, axis=0).astype(int).tolist(),
        "image_size": list(sets[0].shape[:2]),
    }
