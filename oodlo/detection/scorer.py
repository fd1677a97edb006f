"""Run one member over images: Algorithm 2's passes, made fast."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor

from oodlo.components import bind
from oodlo.detection.compute import Compute
from oodlo.detection.member import Member
from oodlo.method.perturbation import Perturbation, perturbed_logits
from oodlo.method.scores import SCORES, Score
from oodlo.networks.frozen import freeze
from oodlo.settings import ScoreSettings


class Scorer:
    """A frozen copy of a member on a device. The member itself is left as it is."""

    def __init__(self, member: Member, compute: Compute) -> None:
        self.kept = member.kept
        self.compute = compute
        # Tensors that are made in inference mode cannot take part in a backward pass.
        with torch.inference_mode(False), torch.no_grad():
            self._member = _frozen(member, compute)

    def logits(self, images: Tensor, perturbations: Iterable[Perturbation]) -> dict[Perturbation, Tensor]:
        """float32 logits of float (N, C, H, W) images under each perturbation, and under `CLEAN`."""
        images = images.to(self.compute.device, memory_format=self.compute.memory_format)
        return perturbed_logits(self._forward, images, len(self.kept), perturbations)

    def _forward(self, images: Tensor) -> Tensor:
        with self.compute.autocast():
            return self._member(images).float()


def perturbation_of(settings: ScoreSettings) -> Perturbation:
    return Perturbation(settings.epsilon, settings.temperature, settings.objective).canonical()


def score_of(settings: ScoreSettings, key: str = "detector") -> Score:
    if isinstance(settings.score, str):
        return SCORES[settings.score]
    return bind(settings.score.target, settings.score.options, f"{key}.score", supplied=2)


def _frozen(member: Member, compute: Compute) -> Member:
    frozen = copy.deepcopy(member).eval().requires_grad_(False).to(compute.device)
    frozen.zero_grad()
    # A user's network may do anything with its layers, so only ours are rearranged.
    if type(frozen.network).__module__.startswith("oodlo.networks."):
        # A float32 matrix product rounds differently for each batch size, and one changed bit in the head
        # can flip the sign of a pixel's gradient.
        freeze(frozen.network, compute.dtype, torch.float32 if compute.device.type == "mps" else torch.float64)
    return frozen.requires_grad_(False).to(memory_format=compute.memory_format)
