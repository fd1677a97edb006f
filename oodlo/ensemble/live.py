"""The `Outputs` of networks that are at hand, with no cache."""

from collections.abc import Collection, Sequence
from typing import Protocol

from torch import Tensor, nn

from oodlo.ensemble.outputs import Extracted, Heads, OutputKind, Outputs, read_from
from oodlo.method.perturbation import CLEAN, Perturbation, perturbed_heads


class OutputReader(Protocol):
    """One network, such as a `FeatureExtractor`."""

    @property
    def head_classes(self) -> Heads: ...

    def read(self, inputs: Tensor, kinds: Collection[OutputKind]) -> Extracted: ...


class LogitReader:
    """Any module in evaluation mode, as it is. Each of its logits is a class, and they are all that it gives."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self.head_classes: Heads = []  # They are known after the first pass.

    def read(self, inputs: Tensor, kinds: Collection[OutputKind]) -> Extracted:
        perturbations = [kind for kind in kinds if isinstance(kind, Perturbation)]
        (logits,) = perturbed_heads(lambda images: images, [self._module], inputs, [None], perturbations)
        self.head_classes = [range(logits[CLEAN].shape[1])]
        return {perturbation: [each.cpu()] for perturbation, each in logits.items()}


def read_outputs(networks: Sequence[OutputReader], images: Tensor, expected: Collection[OutputKind]) -> Outputs:
    """One pass of each network gives what is `expected`. Anything else can be read too, in a further pass."""
    wanted = [read_from(at, expected) for at in range(len(networks))]
    found = [network.read(images, kinds) if kinds else {} for network, kinds in zip(networks, wanted, strict=True)]

    def fetch(network: int, kind: OutputKind) -> list[Tensor]:
        if kind not in found[network]:
            found[network] |= networks[network].read(images, [kind])
        return found[network][kind]

    return Outputs([network.head_classes for network in networks], fetch, images.shape[0], device=images.device)
