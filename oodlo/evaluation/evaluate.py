"""Algorithm 2 over the test sets: from cached logits to scores, metrics and the record of both."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from oodlo.components import source_digest
from oodlo.detection.compute import choose_compute, choose_device
from oodlo.detection.scorer import perturbation_of, score_of
from oodlo.evaluation.logits import LogitCache
from oodlo.evaluation.plan import EvaluationPlan, stamp
from oodlo.method.metrics import METRICS, ood_metrics
from oodlo.method.perturbation import CLEAN
from oodlo.method.scores import class_vote, ensemble_score
from oodlo.runs.experiment import versions
from oodlo.runs.store import FORMAT
from oodlo.settings import ScoreSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Evaluation:
    """The contents of results.json, scores.npz and predictions.npz."""

    results: dict[str, Any]
    scores: dict[str, np.ndarray]
    predictions: dict[str, np.ndarray]


def evaluate(plan: EvaluationPlan, siblings: Iterable[ScoreSettings] = (), rank: int = 0) -> Evaluation | None:
    """Score the plan's sets.

    Args:
        siblings: detectors that later jobs will try on the same sets. Their logits are cached now, while
            the gradients are at hand.
        rank: the device of this process. Processes after the first only help to fill the cache.
    """
    experiment, settings = plan.experiment, plan.experiment.settings
    members = experiment.finished_members()
    device = choose_device(settings.trainer.accelerator, settings.trainer.devices, rank)
    compute = choose_compute(device, settings.scoring.precision)
    cache, perturbation = LogitCache(experiment, members, compute), perturbation_of(settings.detector)
    cache.fill(plan.sets, [CLEAN, perturbation], [perturbation_of(sibling) for sibling in siblings])
    if rank > 0:
        return None
    _warn_of_changed_code(members)

    kept, score = [member["kept"] for member in members], score_of(settings.detector)
    scores = {
        name: ensemble_score(cache.read(images, perturbation), kept, score, settings.detector.temperature).numpy()
        for name, images in plan.sets.items()
    }
    labels = plan.sets["id"].targets
    classes = (
        class_vote(cache.read(plan.sets["id"], CLEAN), kept, len(experiment.dataset.classes)).argmax(dim=1).numpy()
    )
    ood = {name: ood_metrics(scores["id"], scores[name]) for name in scores if name != "id"}
    tested = [metrics for name, metrics in ood.items() if name != settings.ood.validation]
    results = {
        "format": FORMAT,
        "accuracy": 100 * float(np.mean(classes == labels)),
        "ood": ood,
        "mean": {key: fmean(metrics[key] for metrics in tested) for key in METRICS} if tested else {},
        "sets": {
            name: {
                "role": "validation" if name == settings.ood.validation else "test",
                "images": len(images),
                "shape": list(images.shape),
                "fingerprint": images.fingerprint,
            }
            for name, images in plan.sets.items()
        },
        "ensemble": experiment.folder.path.name,
        "identity": experiment.identity,
        "classes": list(experiment.dataset.classes),
        "training_images": len(experiment.split[0]),
        "validation_images": len(experiment.split[1]),
        "members": members,
        "device": device.type,
        "precision": compute.precision,
        "versions": versions(),
        "stamp": stamp(settings, members),
        "config": settings.plain(),
    }
    return Evaluation(results, scores, {"classes": classes, "labels": labels})


def _warn_of_changed_code(members: list[dict[str, Any]]) -> None:
    recorded = {pair for member in members for pair in member["own_code"].items()}
    for target in sorted({target for target, digest in recorded if digest != source_digest(target)}):
        log.warning(
            "The file that defines %s has changed since these members were trained. If its behaviour has "
            "changed too, give it a new name or a new setting, so that a new ensemble is trained.",
            target,
        )
