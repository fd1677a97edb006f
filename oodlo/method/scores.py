"""Algorithm 2 after the networks: from logits to a class and a score. Higher means in-distribution.

A score takes one member's `logits` (N, outputs), already in float64 and divided by T, and the number
of its outputs that are real `classes`. Any further output is the `extra_class` loss's OOD label.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Score = Callable[[Tensor, int], Tensor]


def entropy(logits: Tensor) -> Tensor:
    """`H(softmax(logits))` of each row, in nats."""
    log_p = logits.log_softmax(dim=1)
    # A logit of −inf would give 0 · −inf.
    return -(log_p.exp() * log_p.clamp_min(max(torch.finfo(log_p.dtype).min, -1e30))).sum(dim=1)


def scaled(logits: Tensor, temperature: float) -> Tensor:
    """`logits / T` in float64. At T = 1000, float32 can tell only a hundred or so entropies apart."""
    if logits.device.type == "mps":  # Apple's GPUs have no float64.
        logits = logits.cpu()
    return logits.double() / temperature


def softmax_score(logits: Tensor, classes: int) -> Tensor:
    """`max p` over the real classes."""
    return logits.softmax(dim=1)[:, :classes].amax(dim=1)


def entropy_score(logits: Tensor, classes: int) -> Tensor:
    """`−H(p)`."""
    return -entropy(logits)


def softmax_entropy_score(logits: Tensor, classes: int) -> Tensor:
    """`max p − H(p)`, the paper's choice."""
    return softmax_score(logits, classes) + entropy_score(logits, classes)


SCORES: dict[str, Score] = {
    "softmax": softmax_score,
    "entropy": entropy_score,
    "softmax_entropy": softmax_entropy_score,
}


def ensemble_score(
    perturbed_logits: Sequence[Tensor], kept: Sequence[Sequence[int]], score: Score, temperature: float
) -> Tensor:
    """The mean of the members' scores, (N,) in float64. `kept[i]` lists member i's classes."""
    scores = [
        score(scaled(logits, temperature), len(classes)) for logits, classes in zip(perturbed_logits, kept, strict=True)
    ]
    return sum(scores[1:], scores[0]) / len(scores)


def class_vote(clean_logits: Sequence[Tensor], kept: Sequence[Sequence[int]], class_count: int) -> Tensor:
    """The mean of the members' softmax vectors, (N, class_count), with zeros for left-out classes."""
    first = scaled(clean_logits[0], 1.0)
    total = first.new_zeros(first.shape[0], class_count)
    for logits, classes in zip(clean_logits, kept, strict=True):
        total[:, list(classes)] += scaled(logits, 1.0).softmax(dim=1)[:, : len(classes)]
    return total / len(kept)


def class_confidence(votes: Tensor, kept: Sequence[Sequence[int]]) -> Tensor:
    """(N,): the predicted class's mean probability among the members that know it."""
    voters = torch.bincount(torch.tensor([label for classes in kept for label in classes]), minlength=votes.shape[1])
    highest, classes = votes.max(dim=1)
    return (highest * len(kept) / voters.to(votes.device)[classes]).clamp(max=1)
