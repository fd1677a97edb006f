"""Say what is assumed of a network that oodlo did not train or build, and notice where that cannot be right."""

import logging
from functools import partial
from typing import Any

import numpy as np
import torch

from oodlo.data.files.sources import in_order
from oodlo.detectors.base import BaseDetector, scores_of
from oodlo.detectors.spec import DetectorSettings
from oodlo.errors import OodloError
from oodlo.features.outputs import OutputKind, Outputs
from oodlo.method.perturbation import Perturbation
from oodlo.method.scores import class_vote
from oodlo.runner.plans.ensemble import EnsemblePlan

log = logging.getLogger(__name__)

_SHOWN_CLASSES = 12


def check_networks(ensemble: EnsemblePlan, detector: BaseDetector, held_out: Outputs) -> None:
    """`detector` is fitted, and `held_out` has labels."""
    settings = ensemble.settings
    if not settings.model.target.startswith("oodlo.") and len(held_out.kept[0]) > 1:
        check_logits(detector, held_out, settings.model.target)
    if settings.checkpoint.path and not settings.trains:
        _check_classes(ensemble, held_out)


def warn_of_unusual_detector(ensemble: EnsemblePlan, detector: DetectorSettings) -> None:
    if detector.target != "pytorch_ood.detector.KNN":
        return
    caps = [ensemble.settings.scoring.max_fit_images, detector.options.get("fit_images"), len(ensemble.split[0])]
    usual = min(filter(None, caps)) / len(ensemble.dataset.classes)
    k = detector.options.get("k") or 0
    if 2 * k > usual:
        log.warning(
            f"Warning: detector.k={k} nears the size of a class, which has about {usual:.0f} images here. The k-th "
            "neighbour is then often of another class. Lower detector.k."
        )


def state_assumptions(ensemble: EnsemblePlan) -> None:
    checkpoint = ensemble.settings.checkpoint
    pretraining = ensemble.pretraining
    if pretraining and pretraining.sha256:
        log.info("%s The normalisation is that of %s.", pretraining.sentence, pretraining.name)
    if not checkpoint.path or checkpoint.ensemble:
        return
    lines = ["The checkpoint is evaluated on these assumptions:"]
    for path, member in zip(checkpoint.files, ensemble.finished_members(), strict=False):
        lines.append(f"Weights: {member.get('entry') or 'the state dict'} in {path}")
        if others := member.get("other_entries"):
            lines.append(
                f"Warning: it also holds {', '.join(others)}. To take that, add checkpoint.weights={others[0]}."
            )
    mean = checkpoint.mean
    std = checkpoint.deviation
    origin = ""
    if pretraining and not mean:
        mean = [*pretraining.inputs.mean]
        std = [*pretraining.inputs.deviation]
        origin = f", from {pretraining.name}"
    normalisation = f"mean {mean} and standard deviation {std}{origin}" if mean else "the one in the file"
    lines.append(f"Normalisation: {normalisation}")
    preparation = ensemble.dataset.prepared_as
    sides = ensemble.architecture.model.options.get("size")
    lines.append(
        f"Size: {preparation.shape.height}×{preparation.shape.width}, {preparation.interpolation}, with a crop "
        f"fraction of {preparation.crop_fraction:g}"
        + (", and {}×{} in the network".format(*sides) if pretraining and sides else "")
    )
    names = [ensemble.dataset.classes[label] for label in ensemble.kept[0]]
    whose = "first network" if any(ensemble.parts) else "logits"
    lines.append(
        f"Classes of the {whose}: {', '.join(names[:_SHOWN_CLASSES])}{', ...' if names[_SHOWN_CLASSES:] else ''}"
    )
    log.info("%s", "\n  ".join(lines))


def _check_classes(ensemble: EnsemblePlan, outputs: Outputs) -> None:
    classes = np.array(ensemble.dataset.classes)
    labels = np.asarray(outputs.labels)
    # The classes in the order of the logits, which a member that leaves some out has in the data's order.
    order = ensemble.kept[0] if len(ensemble.kept[0]) == len(classes) else range(len(classes))
    places = [[order.index(label) for label in kept] for kept in outputs.kept]
    logits = class_vote(outputs.logits(), places, len(classes)).argmax(dim=1).numpy()

    def accuracy(named: Any) -> float:
        return float(100 * np.mean(np.array(named)[logits] == classes[labels]))

    ours = accuracy(classes[list(order)])
    names = classes.tolist()
    usual = [sorted(names), sorted(names, key=str.casefold), in_order(names)]
    best = max(usual, key=accuracy)
    if ensemble.settings.checkpoint.classes is None and accuracy(best) > ours + max(5, 200 / len(labels) ** 0.5):
        advice = "alphabetical" if best == usual[0] else f"[{','.join(best)}]"
        raise OodloError(
            f"On held-out images the checkpoint is {ours:.0f}% accurate, and {accuracy(best):.0f}% with the classes in "
            f"another usual order. torchvision sorts folders as text, so that 10 comes before 2. "
            f"Add 'checkpoint.classes={advice}'."
        )
    if ours < min(200 / len(classes), 50 + 50 / len(classes)):
        log.warning(
            "The checkpoint's accuracy is %.1f%%, hardly more than guessing. Check that it is for this data, "
            "that checkpoint.mean and checkpoint.deviation are those of its training, and the order of its classes "
            "(checkpoint.classes).",
            ours,
        )


def check_logits(detector: BaseDetector, outputs: Outputs, target: str) -> None:
    """Log-probabilities are logits but for a shift of each row, which a softmax does not feel."""
    logits = outputs.logits()[0]
    if logits.logsumexp(dim=1).abs().max() < 0.01:
        kind = "log-probabilities"
        change = partial(torch.add, other=1)
    elif 0 <= logits.min() <= logits.max() <= 1 and (logits.max() > 0.9 or (logits.sum(dim=1) - 1).abs().max() < 0.01):
        kind = "probabilities"
        change = partial(torch.mul, other=2)
    else:
        return

    def fetch(network: int, wanted: OutputKind) -> list[torch.Tensor]:
        tensors = outputs.fetch(network, wanted)
        return list(map(change, tensors) if isinstance(wanted, Perturbation) else tensors)

    scores = scores_of(detector, outputs)
    changed = scores_of(
        detector, Outputs(outputs.heads, fetch, len(outputs), device=outputs.device, members=outputs.members)
    )
    if (scores - changed).abs().max() > scores.std() / 100:
        raise OodloError(
            f"{target} gives {kind}, and this detector needs logits. "
            "Remove the network's last softmax or sigmoid, which has no weights, or choose a detector on features."
        )
