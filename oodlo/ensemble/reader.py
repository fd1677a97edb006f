"""Run classifiers over images, and read their logits and features: Algorithm 2's passes, made fast."""

import copy
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from oodlo.ensemble.classifier import Classifier, SharedTrunk, is_built_in
from oodlo.ensemble.compute import Compute
from oodlo.ensemble.ending import Ending, find_ending
from oodlo.ensemble.memory import Halving
from oodlo.ensemble.outputs import (
    FEATURE_MAPS,
    FEATURES,
    FINAL_LAYERS,
    PENULTIMATE,
    TURN_LOGITS,
    Outputs,
    Reading,
    layer_matrix,
)
from oodlo.ensemble.stages import watching_stages
from oodlo.ensemble.turning import TurnedPass
from oodlo.errors import OodloError
from oodlo.method.perturbation import Perturbation, perturbed_heads
from oodlo.networks.frozen import freeze
from oodlo.networks.fused import fuse_bodies


class Reader:
    """A frozen copy of a classifier on a device. The classifier itself is left as it is.

    Its layers are rewritten for speed, unless it must be `portable` to another runtime.
    """

    def __init__(self, classifier: Classifier, compute: Compute, portable: bool = False) -> None:
        self.head_classes = classifier.head_classes
        self.compute = compute
        self._endings: list[Ending] = []
        self._halving = Halving()
        # Tensors that are made in inference mode cannot take part in a backward pass.
        with torch.inference_mode(False), torch.no_grad():
            self._frozen = _frozen(classifier, compute, portable)

    def read(self, images: Tensor, readings: Collection[Reading]) -> dict[Reading, list[Tensor]]:
        """The readings of float (N, C, H, W) images, and their `CLEAN` logits, from as few passes as can be."""
        with self.compute.exactly():
            first, *rest = self._halving.run(partial(self._read, readings=readings), images)
        for each in (reading for reading in first if rest and reading != FINAL_LAYERS):
            first[each] = [torch.cat(parts) for parts in zip(first[each], *(more[each] for more in rest), strict=True)]
        return first

    def _read(self, images: Tensor, readings: Collection[Reading]) -> dict[Reading, list[Tensor]]:
        images = images.to(self.compute.device, memory_format=self.compute.memory_format)
        at_ending: list[Reading] = [each for each in readings if each in (PENULTIMATE, FEATURE_MAPS, FINAL_LAYERS)]
        if not self._endings and (at_ending or not (is_built_in(self._frozen.kind) or self._in_float32)):
            self._find_endings(images[:1])
        with ExitStack() as hooks:
            later = {each: self._watch_endings(each, hooks) for each in at_ending}
            if FEATURES in readings:
                later[FEATURES] = hooks.enter_context(watching_stages(self._frozen))
            found = self._logits(images, readings)
            found.update((each, take()) for each, take in later.items())
        return {each: [tensor.detach().float().cpu() for tensor in tensors] for each, tensors in found.items()}

    @property
    def _in_float32(self) -> bool:
        return self.compute.dtype == torch.float32

    def _logits(self, images: Tensor, readings: Collection[Reading]) -> dict[Reading, list[Tensor]]:
        frozen = self._frozen
        trunk: Callable[[Tensor], Any]
        heads: Sequence[Callable[[Any], Tensor]]
        if isinstance(frozen, SharedTrunk):
            trunk = partial(self._run, frozen.trunk, frozen.normalised)
            heads = [partial(self._classify, branch, frozen.input_of_branch) for branch in frozen.branches]
        else:
            trunk, heads = _unchanged, [partial(self._classify, frozen, _unchanged)]
        if frozen.turns:
            turning = TurnedPass(trunk, heads, frozen.turns, TURN_LOGITS in readings)
            trunk, heads = turning.trunk, turning.heads
        elif TURN_LOGITS in readings:
            raise OodloError("This detector needs networks that tell a picture's turn. Add turns=classes.")
        perturbations = [each for each in readings if isinstance(each, Perturbation)]
        results = perturbed_heads(trunk, heads, images, list(map(len, self.head_classes)), perturbations)
        found: dict[Reading, list[Tensor]] = {key: [result[key] for result in results] for key in results[0]}
        if TURN_LOGITS in readings:
            found[TURN_LOGITS] = list(turning.turn_logits.values())
        return found

    def _run(self, layers: Callable[[Tensor], Tensor], prepare: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
        with self.compute.autocast():
            return layers(prepare(inputs))

    def _classify(
        self, layers: Callable[[Tensor], Tensor], prepare: Callable[[Tensor], Tensor], inputs: Tensor
    ) -> Tensor:
        return self._run(layers, prepare, inputs).float()

    def _find_endings(self, example: Tensor) -> None:
        run = partial(self._run, self._frozen, _unchanged, example)
        self._endings = [find_ending(end, run) for end in self._frozen.parts()[1]]
        if is_built_in(self._frozen.kind) or self._in_float32:
            return
        # Logits in 16 bits would tie many scores. Our own networks see to that themselves.
        for last in (ending.last for ending in self._endings if ending.last):
            last.forward = partial(_without_autocast, last.forward, self.compute.device.type)
        with torch.no_grad():
            if run().dtype != torch.float32:  # The logits do not come from a layer, so there is none to exempt.
                self.compute = Compute(self.compute.device, "32-true")

    def _watch_endings(self, reading: Reading, hooks: ExitStack) -> Callable[[], list[Tensor]]:
        """A function that gives the reading, once the clean images have passed."""
        if reading == FINAL_LAYERS:
            return lambda: [layer_matrix(ending.linear) for ending in self._endings]
        seen: dict[int, Tensor] = {}

        def keep(head: int, side: str, _module: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
            seen.setdefault(head, output if side == "output" else inputs[0])

        for head, ending in enumerate(self._endings):
            pooled = ending.linear, "input"
            module, side = ending.maps or pooled if reading == FEATURE_MAPS else pooled
            hooks.enter_context(module.register_forward_hook(partial(keep, head, side)))
        if reading == PENULTIMATE:
            return lambda: list(seen.values())
        return lambda: [maps.contiguous() if maps.ndim == 4 else maps[..., None, None] for maps in seen.values()]


def read_outputs(readers: Sequence[Reader], images: Tensor, expected: Collection[Reading]) -> Outputs:
    """The outputs of networks that are at hand. What is not `expected` can be read too, in a further pass."""
    found: list[dict[Reading, list[Tensor]]] = [{} for _ in readers]

    def fetch(network: int, reading: Reading) -> list[Tensor]:
        if reading not in found[network]:
            found[network] |= readers[network].read(images, [reading, *(() if found[network] else expected)])
        return found[network][reading]

    return Outputs([reader.head_classes for reader in readers], fetch, len(images))


def _unchanged(inputs: Tensor) -> Tensor:
    return inputs


def _without_autocast(forward: Callable[..., Any], device: str, *inputs: Any, **options: Any) -> Any:
    with torch.autocast(device, enabled=False):
        floats = (each.float() if isinstance(each, Tensor) and each.is_floating_point() else each for each in inputs)
        return forward(*floats, **options)


def _frozen(classifier: Classifier, compute: Compute, portable: bool) -> Classifier:
    frozen = copy.deepcopy(classifier).eval().requires_grad_(False).to(compute.device)
    frozen.zero_grad()
    if portable:
        return frozen
    # A user's network may do anything with its layers, so only ours are rearranged.
    if is_built_in(frozen.kind):
        # A float32 matrix product rounds differently for each batch size, and one changed bit in the head
        # can flip the sign of a pixel's gradient.
        freeze(frozen, compute.dtype, torch.float32 if compute.device.type == "mps" else torch.float64)
    frozen.requires_grad_(False).to(memory_format=compute.memory_format)
    fuse_bodies(frozen, compute.dtype)
    return frozen
