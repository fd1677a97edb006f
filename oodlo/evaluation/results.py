"""From each image's results to the figures, the arrays and the thumbnails that an evaluation stores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, cast

import numpy as np
import torch

from oodlo.data.files.masks import full_masks
from oodlo.data.images import ImageSet, Preparation, Shape, balanced_sample
from oodlo.data.mapped import reshape_array
from oodlo.data.roles import ID, EvaluationSet, Role, named
from oodlo.evaluation.calibration import Calibration, acceptance
from oodlo.features.trained import TrainedEnsemble
from oodlo.metrics import conformal
from oodlo.metrics.anomaly_maps import colour_range, pixel_counts, pixel_metrics
from oodlo.metrics.definitions import Metrics, measure, measure_sets, ood_metrics
from oodlo.metrics.per_image import ImageResults, SetPair, aupr_by_count

_COUNT = 10
_SHEET_IMAGES = 30
_LARGEST_SIDE = 96


@dataclass(frozen=True)
class Evaluation:
    """Each set's `images`, the figures of results.json, and the contents of predictions.npz and mistakes.npz."""

    images: dict[str, ImageResults]
    results: dict[str, Any]
    predictions: dict[str, np.ndarray]
    mistakes: dict[str, np.ndarray]

    @property
    def scores(self) -> dict[str, np.ndarray]:
        """The contents of scores.npz."""
        return {name: own.scores for name, own in self.images.items()}


def evaluation_of(
    ensemble: TrainedEnsemble,
    sets: Mapping[str, EvaluationSet],
    scored: dict[str, ImageResults],
    calibration: Calibration,
    tpr: float,
    metrics: Metrics,
) -> Evaluation:
    """`scored` has the results of each of the `sets`. The in-distribution one is under the name `ID`."""
    test = scored[ID]
    shifted = {name: scored[name] for name in named(sets, Role.SHIFTED)}
    ood = {name: own for name, own in scored.items() if name != ID and name not in shifted}
    unshifted = {name: sets[name] for name in (ID, *ood)}
    held_out = None
    for name in named(sets, Role.VALIDATION_OOD):
        held_out = ood_metrics(calibration.held_out.scores, scored[name].scores)
    results = measure_sets(test, ood, metrics)
    ood_scores = {name: own.scores for name, own in ood.items()}
    results |= {
        "mean": mean_figures([results["ood"][name] for name in named(sets, Role.OOD)]),
        "by_count": {name: aupr_by_count(test.scores, own) for name, own in ood_scores.items()},
        "held_out": held_out,
        "acceptance": acceptance(calibration, tpr, test, ensemble.dataset.classes, ood_scores),
        "defects": defect_metrics(unshifted, scored),
        "sets": {name: each.facts for name, each in sets.items()},
        "classes": list(ensemble.dataset.classes),
        "training_images": len(ensemble.training_rows),
        "validation_images": len(ensemble.held_out_rows),
    }
    if ensemble.has_seen_held_out:  # The test images have set the threshold, and cannot test it.
        del results["acceptance"]
    results |= _shift_metrics(test, shifted, ood, calibration.scores, tpr, metrics)
    predictions = _predictions(test) | {"held_out_correct": np.asarray(calibration.held_out.correct)}
    for name, own in (shifted | ood).items():
        predictions |= {f"{kind}:{name}": array for kind, array in _predictions(own).items()}
    mistakes = examples(unshifted, scored) | training_sheet(ensemble)
    if test.maps is not None:
        mistakes["map_range"] = np.array(colour_range(calibration.scores))
    return Evaluation(scored, results, predictions, mistakes)


def mean_figures(sets: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The mean of each metric that all of some sets have."""
    means = {}
    for key in next(iter(sets), {}):
        if all(key in metrics for metrics in sets):
            means[key] = fmean(metrics[key] for metrics in sets)
    return means


def _predictions(results: ImageResults) -> dict[str, np.ndarray]:
    return {name: array for name, array in results.arrays().items() if name not in ("scores", "maps")}


def _shift_metrics(
    test: ImageResults,
    shifted: Mapping[str, ImageResults],
    ood: Mapping[str, ImageResults],
    calibration: np.ndarray,
    tpr: float,
    metrics: Metrics,
) -> dict[str, Any]:
    """`shifted` and `full_spectrum` in results.json. As in OpenOOD, the latter pools all images of known classes."""
    if not shifted:
        return {}
    by_set = {name: measure(metrics.inside, own) for name, own in shifted.items()}
    if len(calibration) >= conformal.images_needed(tpr):
        for name, own in shifted.items():
            by_set[name]["accepted"] = 100 - 100 * conformal.share_flagged(own.scores, np.sort(calibration), tpr)
    known = ImageResults.joined([test, *shifted.values()])
    full_spectrum = {name: measure(metrics.ood, SetPair(known, own)) for name, own in ood.items()}
    return {"shifted": by_set, "full_spectrum": full_spectrum}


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


def examples(sets: Mapping[str, EvaluationSet], scored: Mapping[str, ImageResults]) -> dict[str, np.ndarray]:
    """The ID images with the lowest scores, and each OOD set's with the highest and the lowest.

    In mistakes.npz, a set's worst mistakes are `rows:SET`, `classes:SET`, `images:SET`, `maps:SET` and `masks:SET`,
    and its easiest images have the prefix `caught_`.
    """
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
