"""What every detector does: fit on in-distribution images, score, and keep its state as tensors."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from oodlo.errors import OodloError
from oodlo.features.outputs import NAMED_KINDS, OutputKind, Outputs
from oodlo.method.scores import class_confidence, class_vote


class FitData(Protocol):
    """The in-distribution images that a detector may learn from. Both kinds have `labels`."""

    @property
    def device(self) -> torch.device:
        """The job's, for heavy fitting. The outputs are on the CPU."""

    def training(self, at_most: int | None = None, balanced: bool = False) -> Outputs:
        """The images that the networks were trained on, or a fixed sample. A `balanced` one spares rare classes."""

    def held_out(self) -> Outputs:
        """The validation images, which no network was trained on."""


class BaseDetector:
    """Subclass this, and write `score`. The keys of the detector's YAML file are the constructor's arguments.

    Attributes:
        reads: the methods of `Outputs` that `score` calls, such as `["penultimate"]`, so that one pass serves
            them all. The clean logits need no mention. Leaving one out costs a pass, and changes no score.
            `fit` and `load_state` may change it.

    Examples:
        >>> import oodlo
        >>> class MaxLogit(oodlo.BaseDetector):
        ...     def score(self, outputs):
        ...         return sum(logits.amax(dim=1) for logits in outputs.logits())
    """

    reads: Collection[OutputKind] = ()

    def fit(self, data: FitData) -> None:
        """Learn whatever `score` needs.

        Args:
            data: gives the `Outputs` of the training images and of the held-out ones.
        """

    def score(self, outputs: Outputs) -> Tensor:
        """(N,) scores. Higher means more in-distribution. An image's score must not depend on the others.

        Args:
            outputs: the networks' logits and features for N images.
        """
        raise NotImplementedError

    def anomaly_maps(self, outputs: Outputs) -> Tensor | None:
        """(N, h, w) anomaly maps on any grid, if the detector has them. They are on the scale of minus the score."""
        return None

    def _draws_maps(self) -> bool:
        return type(self).anomaly_maps is not BaseDetector.anomaly_maps

    def state(self) -> dict[str, Tensor]:
        """All that `fit` has learnt, for a bundle. By default, every attribute that is a tensor."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        """Called in place of `fit`, with what `state` returned."""
        vars(self).update(state)


def with_checked_reads(detector: BaseDetector) -> BaseDetector:
    """The logits are always read, and patches only on demand, so naming either changes nothing."""
    named: list[Any] = [detector.reads] if isinstance(detector.reads, str) else list(detector.reads)
    reads = [kind for kind in named if kind not in ("logits", "patches")]
    if unknown := [kind for kind in reads if isinstance(kind, str) and kind not in NAMED_KINDS]:
        choices = ", ".join(NAMED_KINDS)
        raise OodloError(f"{type(detector).__name__}.reads has the unknown '{unknown[0]}'. Choose from: {choices}.")
    if reads != list(detector.reads):
        detector.reads = reads
    return detector


def draws_maps(detector: BaseDetector) -> bool:
    return detector._draws_maps()


def joined_state(parts: Mapping[Any, Mapping[str, Tensor]]) -> dict[str, Tensor]:
    return {f"{part}/{name}": tensor for part, state in parts.items() for name, tensor in state.items()}


def split_state(state: Mapping[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    parts: dict[str, dict[str, Tensor]] = {}
    for key, tensor in state.items():
        part, _, name = key.partition("/")
        parts.setdefault(part, {})[name] = tensor
    return parts


def listed_states(state: Mapping[str, Tensor]) -> list[dict[str, Tensor]]:
    """The parts of a `joined_state` whose names count from 0."""
    parts = split_state(state)
    return [parts[str(index)] for index in range(len(parts))]


def scores_of(detector: BaseDetector, outputs: Outputs) -> Tensor:
    """`detector.score`, checked, in float64."""
    given = detector.score(outputs)
    scores = (given if isinstance(given, Tensor) else torch.as_tensor(given)).detach().cpu().double()
    if scores.shape != (outputs.count,):
        raise OodloError(
            f"{type(detector).__name__}.score returned the shape {tuple(scores.shape)} for {len(outputs)} images. "
            "Return one score for each image."
        )
    return scores


def votes_of(outputs: Outputs) -> Tensor:
    class_count = 1 + max(map(max, outputs.kept))
    return class_vote(outputs.logits(), outputs.kept, class_count)


def score_batch(detector: BaseDetector, outputs: Outputs) -> dict[str, Tensor]:
    """Algorithm 2: each image's `scores`, its predicted `classes` and their `confidences`, and any anomaly `maps`."""
    scores = scores_of(detector, outputs)
    votes = votes_of(outputs)
    batch = {"scores": scores, "classes": votes.argmax(dim=1), "confidences": class_confidence(votes, outputs.kept)}
    maps = detector.anomaly_maps(outputs)
    return batch if maps is None else batch | {"maps": maps}
