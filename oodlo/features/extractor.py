"""Run classifiers over images, and extract their logits and features: Algorithm 2's passes, made fast."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from oodlo.errors import OodloError
from oodlo.features.outputs import (
    FEATURE_MAPS,
    FEATURES,
    FINAL_LAYERS,
    PENULTIMATE,
    PIXEL_STATISTICS,
    TURN_LOGITS,
    Extracted,
    OutputKind,
    Patches,
    PatchMap,
    Penultimate,
    layer_matrix,
    perturbation_of,
)
from oodlo.method.perturbation import Perturbation, perturbed_heads
from oodlo.networks.adapter import as_logits
from oodlo.networks.classifier import Classifier, Member, copy_of, is_built_in
from oodlo.networks.features import Features
from oodlo.networks.folding import fold_for_inference
from oodlo.networks.fusion import fuse_bodies
from oodlo.networks.rotations import RotatedPass
from oodlo.system.compute import Compute, OOMRetry

_BLOCKS = (1, 4, 16)


class FeatureExtractor:
    """A copy of a classifier on a device, for inference. Any number of threads may use it at once.

    Its layers and their layout in memory are rewritten for speed, unless it is to stay `portable`.
    """

    def __init__(
        self, classifier: Classifier, compute: Compute, portable: bool = False, example: Tensor | None = None
    ) -> None:
        """`example` is a batch of its inputs, for a classifier that has not been adapted to any."""
        portable = portable or classifier.keeps_layout
        self.head_classes = classifier.head_classes
        self.compute = compute
        self._original = classifier
        self._layout = torch.preserve_format if portable else compute.memory_format
        self._retry = OOMRetry()
        # Tensors that are made in inference mode cannot take part in a backward pass.
        with torch.inference_mode(False), torch.no_grad(), torch.autocast(compute.device.type, enabled=False):
            self.classifier = copy_of(classifier).eval().requires_grad_(False).to(compute.device)
            self.classifier.zero_grad()
            if example is not None:
                self.classifier.adapt(example.to(compute.device))
            if not portable:
                _rewrite(self.classifier, compute)
            if self.classifier.adapters and compute.dtype != torch.float32:
                self._keep_logits_in_float32()

    def read(self, inputs: Tensor, kinds: Collection[OutputKind]) -> Extracted:
        """Some outputs for the classifier's inputs, and always the `CLEAN` logits, from as few passes as can be."""
        with self.compute.exactly():
            parts = self._retry.run(partial(self._read, kinds=kinds), inputs)
        extracted = parts[0] if len(parts) == 1 else _joined(parts)
        if FINAL_LAYERS in kinds:
            extracted[FINAL_LAYERS] = self.final_layers()
        return extracted

    def members(self) -> list[Member]:
        """Each head as a whole network, as it was given."""
        return (self._original if self._original.is_adapted else self.classifier).members()

    def final_layers(self) -> list[Tensor]:
        matrices = [layer_matrix(layer).float().cpu() for layer in self.classifier.final_layers()]
        return [as_logits(each.T, len(kept)).T for each, kept in zip(matrices, self.head_classes, strict=True)]

    def _read(self, inputs: Tensor, kinds: Collection[OutputKind]) -> Extracted:
        classifier = self.classifier
        layout = self._layout if inputs.ndim == 4 else torch.contiguous_format
        inputs = inputs.to(self.compute.device, memory_format=layout)
        patches = [kind for kind in kinds if isinstance(kind, Patches | PatchMap)]
        new_features = partial(Features, with_stages=FEATURES in kinds or bool(patches), with_patches=bool(patches))
        shared = new_features()
        own = [new_features() for _ in classifier.heads]
        to_fill = [[features] for features in own]
        trunk: Callable[[Tensor], Any] = self._recording(classifier.run_trunk, [shared])
        heads: Sequence[Callable[[Any], Tensor]] = [
            self._recording(partial(_float_logits, classifier, at), waiting) for at, waiting in enumerate(to_fill)
        ]
        if classifier.rotations:
            rotations = RotatedPass(trunk, heads, classifier.rotations, TURN_LOGITS in kinds)
            trunk = rotations.trunk
            heads = rotations.heads
        elif TURN_LOGITS in kinds:
            raise OodloError("This detector needs networks that predict an image's rotation. Add turns=classes.")
        perturbed = {kind: [Features() for _ in heads] for kind in kinds if isinstance(kind, Penultimate)}

        def before_pass(head: int, perturbation: Perturbation) -> None:
            if Penultimate(perturbation) in perturbed:
                to_fill[head].append(perturbed[Penultimate(perturbation)][head])

        perturbations = [kind if isinstance(kind, Perturbation) else perturbation_of(kind) for kind in kinds]
        class_counts = list(map(len, self.head_classes))
        std = 1.0 if classifier.deviation is None else classifier.deviation
        logits = perturbed_heads(trunk, heads, inputs, class_counts, perturbations, std, before_pass)

        extracted: Extracted = {perturbation: [each[perturbation] for each in logits] for perturbation in logits[0]}
        if TURN_LOGITS in kinds:
            extracted[TURN_LOGITS] = list(rotations.rotation_logits.values())
        if FEATURES in kinds:
            extracted[FEATURES] = _stages(shared, own)
        for kind in patches:
            chosen = Patches(kind.stages).among(shared.patches + own[0].patches)
            extracted[kind] = [kind.draw(chosen)] if isinstance(kind, PatchMap) else chosen
        if PIXEL_STATISTICS in kinds:
            extracted[PIXEL_STATISTICS] = [pixel_statistics(inputs)]
        for penultimate, by_head in perturbed.items():
            extracted[penultimate] = _penultimate(classifier, by_head)
        if PENULTIMATE in kinds or FEATURE_MAPS in kinds:
            extracted[PENULTIMATE] = _penultimate(classifier, own)
        if FEATURE_MAPS in kinds:
            extracted[FEATURE_MAPS] = [
                vector[..., None, None] if features.maps is None else features.maps.contiguous()
                for features, vector in zip(own, extracted[PENULTIMATE], strict=True)
            ]
        return {kind: _on_cpu(tensors) for kind, tensors in extracted.items()}

    def _recording(
        self, run: Callable[[Tensor, Features | None], Tensor], waiting: list[Features]
    ) -> Callable[..., Tensor]:
        """`run` in our precision. A call fills in the features that are waiting, so that rotated views fill none."""

        def recording(inputs: Tensor) -> Tensor:
            with self.compute.autocast():
                return run(inputs, waiting.pop() if waiting else None)

        return recording

    def _keep_logits_in_float32(self) -> None:
        """Logits in 16 bits would tie many scores. Our own networks see to that themselves."""
        for at, adapter in self.classifier.adapters.items():
            if adapter.last is not None:
                last = self.classifier.heads[at].get_submodule(adapter.last)
                last.forward = partial(_without_autocast, last.forward, self.compute.device.type)
        with self.compute.autocast():
            logits = self.classifier(self.classifier.example().to(self.compute.device))
        if logits.dtype != torch.float32:  # They do not come from a layer, so there is none to exempt.
            self.compute = Compute(self.compute.device, "32-true")


def _joined(parts: Sequence[Extracted]) -> Extracted:
    joined = {}
    for kind in parts[0]:
        by_head = zip(*(part[kind] for part in parts), strict=True)
        joined[kind] = [torch.cat(tensors) for tensors in by_head]
    return joined


def _on_cpu(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().float().cpu() for tensor in tensors]


def _rewrite(classifier: Classifier, compute: Compute) -> None:
    # A user's network may do anything with its layers, so only ours are rearranged.
    if is_built_in(classifier.kind):
        # A float32 matrix product rounds differently for each batch size, and one changed bit in the head
        # can flip the sign of a pixel's gradient.
        fold_for_inference(classifier, compute.dtype, torch.float32 if compute.device.type == "mps" else torch.float64)
    classifier.requires_grad_(False).to(memory_format=compute.memory_format)
    fuse_bodies(classifier, compute.dtype)


def _float_logits(classifier: Classifier, head: int, shared: Tensor, features: Features | None) -> Tensor:
    return classifier.run_head(head, shared, features).float()


def _penultimate(classifier: Classifier, heads: Sequence[Features]) -> list[Tensor]:
    classifier.final_layers()  # This refuses a network that has none.
    return [features.penultimate for features in heads if features.penultimate is not None]


def _stages(shared: Features, heads: Sequence[Features]) -> list[Tensor]:
    """(N, channels, 2) for each stage. The branches of a shared trunk stand side by side in their stages."""
    branched = zip(*(features.stages for features in heads), strict=True)
    stages = [*shared.stages, *(torch.cat(parts, dim=1) for parts in branched)]
    if not stages:
        raise OodloError(
            "This detector reads the outputs of the network's direct submodules, and the network has none "
            "before its classifier. Build it from stages, or choose a detector that needs only logits."
        )
    return [stage if stage.ndim == 3 else torch.stack([stage, torch.zeros_like(stage)], dim=2) for stage in stages]


def _without_autocast(forward: Callable[..., Any], device: str, *inputs: Any, **options: Any) -> Any:
    with torch.autocast(device, enabled=False):
        floats = (each.float() if isinstance(each, Tensor) and each.is_floating_point() else each for each in inputs)
        return forward(*floats, **options)


def pixel_statistics(images: Tensor) -> Tensor:
    """(N, 4) from (N, C, H, W): the mean, and the mean step between neighbouring blocks of 1, 4 and 16 pixels."""
    images = images.detach().float()
    columns = [images.mean(dim=(2, 3)).mean(dim=1)]
    for block in _BLOCKS:
        sides = [max(1, min(block, side // 2)) for side in images.shape[2:]]
        blocks = images if block == 1 else F.avg_pool2d(images, sides)
        down = (blocks[:, :, 1:] - blocks[:, :, :-1]).abs().mean(dim=(2, 3))
        across = (blocks[..., 1:] - blocks[..., :-1]).abs().mean(dim=(2, 3))
        columns.append((down + across).mean(dim=1) / 2)
    return torch.stack(columns, dim=1)
