"""Run one classifier over images: Algorithm 2's passes, made fast."""

import copy
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor

from oodlo.components import bind
from oodlo.detection.compute import Compute
from oodlo.detection.member import Classifier, SharedTrunk, is_built_in
from oodlo.detection.taps import tapped
from oodlo.detector_settings import ScoreSettings
from oodlo.method.perturbation import Perturbation, perturbed_heads
from oodlo.method.scores import SCORES, Score
from oodlo.networks.frozen import freeze

Logits = dict[Perturbation, Tensor]


class Scorer:
    """A frozen copy of a classifier on a device. The classifier itself is left as it is."""

    def __init__(self, classifier: Classifier, compute: Compute) -> None:
        self.head_classes = classifier.head_classes
        self.compute = compute
        # Tensors that are made in inference mode cannot take part in a backward pass.
        with torch.inference_mode(False), torch.no_grad():
            self._frozen = _frozen(classifier, compute)

    def logits(self, images: Tensor, perturbations: Iterable[Perturbation]) -> Logits:
        """float32 logits of float (N, C, H, W) images under each perturbation, and under `CLEAN`."""
        images, frozen = images.to(self.compute.device, memory_format=self.compute.memory_format), self._frozen
        trunk: Callable[[Tensor], Tensor]
        if isinstance(frozen, SharedTrunk):
            trunk = partial(self._run, frozen.trunk, frozen.normalised)
            heads = [partial(self._classify, branch, frozen.input_of_branch) for branch in frozen.branches]
        else:
            trunk, heads = _unchanged, [partial(self._classify, frozen, _unchanged)]
        results = perturbed_heads(trunk, heads, images, list(map(len, self.head_classes)), perturbations)
        return {key: torch.cat([result[key] for result in results], dim=1) for key in results[0]}

    def read(
        self, images: Tensor, perturbations: Iterable[Perturbation], features: bool
    ) -> tuple[Logits, list[Tensor]]:
        """`logits`, and if asked the clean images' features at each stage, from the same passes."""
        if not features:
            return self.logits(images, perturbations), []
        with tapped(self._frozen) as stages:
            return self.logits(images, perturbations), stages()

    def _run(self, layers: Callable[[Tensor], Tensor], prepare: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
        with self.compute.autocast():
            return layers(prepare(inputs))

    def _classify(
        self, layers: Callable[[Tensor], Tensor], prepare: Callable[[Tensor], Tensor], inputs: Tensor
    ) -> Tensor:
        return self._run(layers, prepare, inputs).float()


def _unchanged(inputs: Tensor) -> Tensor:
    return inputs


def perturbation_of(settings: ScoreSettings) -> Perturbation:
    return Perturbation(settings.epsilon, settings.temperature, settings.objective).canonical()


def score_of(settings: ScoreSettings, key: str = "detector") -> Score:
    if isinstance(settings.score, str):
        return SCORES[settings.score]
    return bind(settings.score.target, settings.score.options, f"{key}.score", supplied=2)


def _frozen(classifier: Classifier, compute: Compute) -> Classifier:
    frozen = copy.deepcopy(classifier).eval().requires_grad_(False).to(compute.device)
    frozen.zero_grad()
    # A user's network may do anything with its layers, so only ours are rearranged.
    if is_built_in(frozen.kind):
        # A float32 matrix product rounds differently for each batch size, and one changed bit in the head
        # can flip the sign of a pixel's gradient.
        freeze(frozen, compute.dtype, torch.float32 if compute.device.type == "mps" else torch.float64)
    return frozen.requires_grad_(False).to(memory_format=compute.memory_format)
