"""Equation 2: move each pixel by ε in the direction that makes one member surer of itself."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.errors import OodloError
from oodlo.method.scores import entropy, scaled


@dataclass(frozen=True)
class Perturbation:
    """`x − ε · sign(∂L(F(x) / T) / ∂x)`, not clipped, with x and ε in units of pixels in [0, 1].

    Attributes:
        objective: L is the `entropy` (the paper), the `cross_entropy` of the predicted class (ODIN), or minus the
            `top_logit` (AdaSCALE).
        share: move only this share of an image's values, those whose gradient is smallest.
        normalised: x and ε are in the units of the network's normalised input.
    """

    epsilon: float = 0.0
    temperature: float = 1.0
    objective: str = "entropy"
    share: float = 1.0
    normalised: bool = False

    def canonical(self) -> "Perturbation":
        """All perturbations by ε = 0 are the same one."""
        return self if self.epsilon else CLEAN

    def step(self, gradient: Tensor, std: Tensor | float = 1.0) -> Tensor:
        """What to subtract from the images, given ∂L/∂x for pixels that the network divides by `std`."""
        unit = std if self.normalised else 1.0
        step = self.epsilon * unit * gradient.sign()
        if self.share == 1:
            return step
        sizes = (unit * gradient).abs().flatten(1)
        smallest = sizes.topk(int(self.share * sizes.shape[1]), dim=1, largest=False).indices
        moves = torch.zeros_like(sizes).scatter_(1, smallest, 1)
        return step * moves.view(step.shape)


CLEAN = Perturbation()


def perturbed_heads(
    trunk: Callable[[Tensor], Any],
    heads: Sequence[Callable[[Any], Tensor]],
    images: Tensor,
    classes: Sequence[int | None],
    perturbations: Iterable[Perturbation],
    std: Tensor | float = 1.0,
    before_pass: Callable[[int, Perturbation], None] = lambda head, perturbation: None,
) -> list[dict[Perturbation, Tensor]]:
    """The logits of each network `head(trunk(x))` under each perturbation, and always under `CLEAN`.

    `classes` has each head's number of outputs that are real classes, or None if all are. One clean pass serves every
    head and T, and one gradient every ε. The networks must be in evaluation mode, so that the images of a batch do not
    act on each other. This works under `torch.inference_mode()`.

    `std` is that of the trunk's normalisation. `before_pass` is told of each pass over perturbed images.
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
        pixel_gradients = [
            _pixel_gradient(
                clean[index], inputs, _logit_gradient(clean[index], classes[index], *key), len(gradients) > count
            )
            for count, (index, key) in enumerate(gradients, start=1)
        ]
    results = [{CLEAN: logits.detach()} for logits in clean]
    with torch.no_grad():
        for (index, key), gradient in zip(gradients, pixel_gradients, strict=True):
            for perturbation in by_gradient[key]:
                before_pass(index, perturbation)
                results[index][perturbation] = heads[index](trunk(images - perturbation.step(gradient, std)))
    for result in results:
        result.update({each: result[each.canonical()] for each in wanted})
    return results


def _pixel_gradient(logits: Tensor, inputs: Tensor, logit_gradient: Tensor, retain_graph: bool) -> Tensor:
    gradient = None
    if logits.requires_grad:
        (gradient,) = torch.autograd.grad(logits, inputs, logit_gradient, retain_graph, allow_unused=True)
    if gradient is None:
        raise OodloError(
            "The perturbation needs the gradient at the image, which `torch.no_grad` or `detach` in the network cuts "
            "off. Freeze a backbone with `requires_grad_(False)` instead, or score with epsilon=0."
        )
    return gradient


def _logit_gradient(logits: Tensor, classes: int | None, temperature: float, objective: str) -> Tensor:
    """∂L/∂logits, computed in float64, with each row scaled to a largest entry of one.

    A positive factor leaves the sign of the pixel gradient alone. This one undoes the 1/T² by which the
    entropy's gradient shrinks, and the smallness that confident logits give it at any T. Either would
    underflow in 16 bits.
    """
    tempered = scaled(logits.detach(), temperature).requires_grad_()
    if objective == "entropy":
        loss = entropy(tempered).sum()
    elif objective == "top_logit":
        loss = -tempered[:, :classes].max(dim=1).values.sum()
    else:
        loss = F.cross_entropy(tempered, tempered[:, :classes].argmax(dim=1), reduction="sum")
    (gradient,) = torch.autograd.grad(loss, tempered)
    largest = gradient.abs().amax(dim=1, keepdim=True).clamp_min(torch.finfo(gradient.dtype).tiny)
    return (gradient / largest).to(logits.dtype).to(logits.device)
