"""How well the anomaly maps match the masks of defects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from oodlo.data.files.masks import full_masks
from oodlo.data.roles import ID, EvaluationSet
from oodlo.evaluation.loop import Tested
from oodlo.method.anomaly_maps import pixel_counts, pixel_metrics
from oodlo.method.metrics import ood_metrics


def defect_metrics(sets: Mapping[str, EvaluationSet], tested: Tested) -> dict[str, Any] | None:
    """`defects` in results.json: of the sets that have masks, each with the good test images, and all together."""
    maps = tested.maps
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
    defective = np.concatenate([tested.images[name].scores for name in counts])
    return {
        "image_auroc": ood_metrics(tested.images[ID].scores, defective)["auroc"],
        "pixels": pixel_metrics(sum(counts.values(), good)),
        "sets": {name: pixel_metrics(good + own) for name, own in counts.items()},
    }
