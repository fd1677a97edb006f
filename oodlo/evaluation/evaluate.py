"""One evaluation: fit the detector, run the test loop, and make the record of it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oodlo.config.detector import DetectorSettings
from oodlo.data.images import ImageSet, Preparation, Shape, balanced_sample
from oodlo.data.mapped import reshape_array
from oodlo.detectors.building import build_detector
from oodlo.evaluation.cache import OutputCache, shards_of
from oodlo.evaluation.calibration import Calibrator, acceptance
from oodlo.evaluation.fitting import fit_detector, held_out_shards
from oodlo.evaluation.loop import run_test_loop
from oodlo.evaluation.plan import EvaluationPlan, stamp
from oodlo.method.anomaly_maps import colour_range, pixel_counts, pixel_metrics
from oodlo.method.metrics import METRICS, aupr_by_count, ood_metrics
from oodlo.method.perturbation import CLEAN
from oodlo.method.scores import class_vote
from oodlo.runs.ensemble import EnsemblePlan, versions
from oodlo.runs.store import FORMAT
from oodlo.runs.tracker import Tracker

_COUNT, _SHEET_IMAGES = 10, 30
_LARGEST_SIDE = 96


@dataclass(frozen=True)
class Evaluation:
    """The contents of results.json, scores.npz, predictions.npz and mistakes.npz."""

    results: dict[str, Any]
    scores: dict[str, np.ndarray]
    predictions: dict[str, np.ndarray]
    mistakes: dict[str, np.ndarray]


def evaluate(
    plan: EvaluationPlan, tracker: Tracker, siblings: Iterable[DetectorSettings] = (), rank: int = 0
) -> Evaluation | None:
    """Score the plan's sets.

    Args:
        siblings: detectors that later jobs will try on the same sets. What they read is cached now, while
            the gradients are at hand.
        rank: the device of this process. Processes after the first only help to fill the cache.
    """
    ensemble, settings = plan.ensemble, plan.ensemble.settings
    cache = OutputCache(ensemble, rank)
    fitted = fit_detector(cache, with_forecast=True)
    detector, held_out = fitted.detector, held_out_shards(cache, settings.scoring.max_images)
    sets = {name: shards_of(images) for name, images in plan.sets.items()}
    later = [kind for each in siblings if not each.tuned_keys for kind in build_detector(each).reads]
    cache.fill([shard for shards in (*sets.values(), held_out) for shard in shards], [CLEAN, *detector.reads], later)
    if rank > 0:
        return None
    members = cache.members

    callback, classes, maps = run_test_loop(cache, detector, sets, tracker)
    scores, ood = callback.scores, callback.results["ood"]
    calibration = Calibrator(cache, fitted, settings.scoring.max_images).calibration(cache)
    own, validation = calibration.scores[: calibration.held_out], settings.ood.validation
    results = {
        "format": FORMAT,
        "accuracy": callback.results["accuracy"],
        "ood": ood,
        "mean": _mean([metrics for name, metrics in ood.items() if name != settings.ood.validation]),
        "by_count": {name: aupr_by_count(scores["id"], scores[name]) for name in ood},
        "held_out": None if validation is None else ood_metrics(own, scores[validation]),
        "tuned": {key: fitted.settings.options[key] for key in settings.detector.tuned_keys},
        "acceptance": acceptance(ensemble, calibration, scores, plan.sets["id"].targets),
        "forecast": fitted.forecast,
        "defects": _defect_metrics(plan.sets, scores, maps),
        "sets": plan.facts,
        "ensemble": ensemble.folder.path.name,
        "identity": ensemble.identity,
        "classes": list(ensemble.dataset.classes),
        "training_images": len(ensemble.split[0]),
        "validation_images": len(ensemble.split[1]),
        "members": members,
        "device": cache.compute.device.type,
        "precision": cache.compute.precision,
        "threads": torch.get_num_threads(),
        "versions": versions(),
        "stamp": stamp(settings, members, plan.masks),
        "config": settings.plain(),
    }
    predictions = {"classes": classes["id"], "labels": plan.sets["id"].targets}
    judged = cache.outputs(held_out, labelled=True)
    votes = class_vote(judged.logits(), judged.kept, len(ensemble.dataset.classes))
    predictions["held_out_correct"] = votes.argmax(dim=1).numpy() == np.asarray(judged.labels)
    pictures = _examples(plan.sets, scores, classes, maps) | _training_sheet(ensemble)
    if maps:
        pictures["map_range"] = np.array(colour_range(calibration.scores))
    return Evaluation(results, scores, predictions, pictures)


def _mean(sets: list[Mapping[str, float]]) -> dict[str, float]:
    return {key: fmean(metrics[key] for metrics in sets) for key in METRICS} if sets else {}


def _defect_metrics(
    sets: Mapping[str, ImageSet], scores: Mapping[str, np.ndarray], maps: Mapping[str, Tensor]
) -> dict[str, Any] | None:
    """Of the sets that have masks, each with the good test images, and then all together."""
    masks = {name: images.masks.images for name, images in sets.items() if images.masks and maps}
    if not masks:
        return None
    bounds = min(float(each.min()) for each in maps.values()), max(float(each.max()) for each in maps.values())
    good = pixel_counts(maps["id"], [np.zeros(sets["id"].shape[:2])] * len(sets["id"]), bounds)
    counts = {
        name: pixel_counts(maps[name], (own[at][..., 0] for at in range(len(own))), bounds)
        for name, own in masks.items()
    }
    if not (counts := {name: own for name, own in counts.items() if own[1].any()}):  # The masks are all blank.
        return None
    return {
        "image_auroc": ood_metrics(scores["id"], np.concatenate([scores[name] for name in counts]))["auroc"],
        "pixels": pixel_metrics(sum(counts.values(), good)),
        "sets": {name: pixel_metrics(good + own) for name, own in counts.items()},
    }


def _examples(
    sets: Mapping[str, ImageSet],
    scores: Mapping[str, np.ndarray],
    classes: Mapping[str, np.ndarray],
    maps: Mapping[str, Tensor],
) -> dict[str, np.ndarray]:
    """mistakes.npz: the ID images with the lowest scores, and each OOD set's with the highest and the lowest."""
    arrays: dict[str, np.ndarray] = {}
    for name, images in sets.items():
        lowest, highest = (np.argsort(sign * scores[name], kind="stable")[:_COUNT] for sign in (1, -1))
        for prefix, rows in ({"": lowest} if name == "id" else {"": highest, "caught_": lowest}).items():
            own = {"rows": rows, "images": _thumbnails(images.images[rows])}
            own["classes"] = images.targets[rows] if name == "id" else classes[name][rows]
            if maps:
                own["maps"] = maps[name][rows].numpy()
            if maps and images.masks:
                own["masks"] = _thumbnails(images.masks.images[rows])
            arrays |= {f"{prefix}{kind}:{name}": array for kind, array in own.items()}
    return arrays


def _training_sheet(ensemble: EnsemblePlan) -> dict[str, np.ndarray]:
    """Some images of every class, as the network gets them. A checkpoint may have no training files to open."""
    train = ensemble.dataset.train
    rows = ensemble.split[1] if train.is_on_demand else np.arange(len(train))
    rows = rows[balanced_sample(train.targets[rows], _SHEET_IMAGES)]
    rows = rows[np.argsort(train.targets[rows], kind="stable")]
    return {"sheet": _thumbnails(train.images[rows]), "sheet_classes": train.targets[rows]}


def _thumbnails(images: np.ndarray) -> np.ndarray:
    if images.shape[3] not in (1, 3):
        images = images[..., : 3 if images.shape[3] == 4 else 1]
    height, width, channels = images.shape[1:]
    scale = min(1, _LARGEST_SIDE / max(height, width))
    return reshape_array(
        images, Preparation(Shape(max(1, round(scale * height)), max(1, round(scale * width)), channels))
    )
