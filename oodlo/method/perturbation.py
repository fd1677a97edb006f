"""Equation 2: move each pixel by ε in the direction that makes one member surer of itself."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.method.scores import entropy, scaled


@dataclass(frozen=True)
class Perturbation:
    """`x − ε · sign(∂L(F(x) / T) / ∂x)`, not clipped, with x and ε in units of pixels in [0, 1].

    L is the `entropy` (the paper) or the `cross_entropy` of the predicted class (ODIN).
    """

    epsilon: float = 0.0
    temperature: float = 1.0
    objective: str = "entropy"

    def canonical(self) -> "Perturbation":
        """All perturbations by ε = 0 are the same one."""
        return self if self.epsilon else CLEAN


CLEAN = Perturbation()


def perturbed_heads(
    trunk: Callable[[Tensor], Any],
    heads: Sequence[Callable[[Any], Tensor]],
    images: Tensor,
    classes: Sequence[int | None],
    perturbations: Iterable[Perturbation],
) -> list[dict[Perturbation, Tensor]]:
    """The logits of each network `head(trunk(x))` under each perturbation, and always under `CLEAN`.

    `classes` has each head's number of outputs that are real classes, or None if all are. One clean pass serves every
    head and T, and one gradient every ε. The networks must be in evaluation mode, so that the images of a batch do not
    act on each other. This works under `torch.inference_mode()`.
    """
    wanted = list(perturbations)
    by_gradient: dict[tuple[float, str], list[Perturbation]] = defaultdict(list)
    for perturbation in dict.fromkeys(wanted):
        if perturbation.epsilon:
            by_gradient[perturbation.temperature, perturbation.objective].append(perturbation)
    gradients = [(index, key) for index in range(len(heads)) for key in by_gradient]

    # `enable_grad` alone gives no gradient inside Lightning's validate, test and predict.
    with torch.inference_mode(False), torch.set_grad_enabled(bool(gradients)):
        inputs = images.detach().clone().requires_grad_(bool(gradients))
        shared = trunk(inputs)
        clean = [head(shared) for head in heads]
        signs = [
            torch.autograd.grad(
                clean[index],
                inputs,
                _logit_gradient(clean[index], classes[index], *key),
                retain_graph=len(gradients) > count,
            )[0].sign()
            for count, (index, key) in enumerate(gradients, start=1)
        ]
    results = [{CLEAN: logits.detach()} for logits in clean]
    with torch.no_grad():
        for (index, key), sign in zip(gradients, signs, strict=True):
            for perturbation in by_gradient[key]:
                results[index][perturbation] = heads[index](trunk(images - perturbation.epsilon * sign))
    for result in results:
        result.update({each: result[each.canonical()] for each in wanted})
    return results


def _logit_gradient(logits: Tensor, classes: int | None, temperature: float, objective: str) -> Tensor:
    """∂L/∂logits, computed in float64, with each row scaled to a largest entry of one.

    A positive factor leaves the sign of the pixel gradient alone. This one undoes the 1/T² by which the
    entropy's gradient shrinks, and the smallness that confident logits give it at any T. Either would
    underflow in 16 bits.
    """
    tempered = scaled(logits.detach(), temperature).requires_grad_()
    if objective == "entropy":
        loss = entropy(tempered).sum()
    else:
        loss = F.cross_entropy(tempered, tempered[:, :classes].argmax(dim=1), reduction="sum")
    (gradient,) = torch.autograd.grad(loss, tempered)
    largest = gradient.abs().amax(dim=1, keepdim=True).clamp_min(torch.finfo(gradient.dtype).tiny)
    return (gradient / largest).to(logits.dtype).to(logits.device)
