"""What the networks of an ensemble say about some images. This is all that a detector sees."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Final, Literal, Protocol, TypeVar, get_args

import torch
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.method.perturbation import CLEAN, Perturbation, perturbed_heads
from oodlo.networks.adapter import as_logits
from oodlo.networks.classifier import copy_of

T = TypeVar("T")

FEATURES: Final = "features"
PENULTIMATE: Final = "penultimate"
FEATURE_MAPS: Final = "feature_maps"
FINAL_LAYERS: Final = "final_layers"
TURN_LOGITS: Final = "turn_logits"
PIXEL_STATISTICS: Final = "pixel_statistics"
IMAGES: Final = "images"
NETWORKS: Final = "networks"


@dataclass(frozen=True)
class Patches:
    """The patches of some of the stages that have positions. The first of those is 0, and the last -1.

    With `sample`, each training image gives only a random (S, 1) grid of them, so that all give about that many.
    """

    stages: tuple[int, ...]
    sample: int | None = None

    def among(self, every: Sequence[T]) -> list[T]:
        if not all(-len(every) <= at < len(every) for at in self.stages):
            raise OodloError(
                f"The network has {len(every)} stages with patches, so {list(self.stages)} are not all there. "
                "Change detector.stages."
            )
        return [every[at] for at in self.stages]


@dataclass(frozen=True)
class PatchMap:
    """The (N, H, W) map that `draw` makes of the patches of some `stages`. `digest` tells one `draw` from another.

    It is drawn on the networks' device, in their pass, and is small enough to cache. The patches are not.
    """

    stages: tuple[int, ...]
    digest: str
    draw: Callable[[Sequence[Tensor]], Tensor] = field(compare=False, repr=False)


@dataclass(frozen=True)
class Penultimate:
    """The penultimate vectors of the perturbed images."""

    perturbation: Perturbation


# What can be read from a network. A `Perturbation` stands for the logits under it, and a name for that method of
# `Outputs`.
_Named = Literal[
    "features", "penultimate", "feature_maps", "final_layers", "turn_logits", "pixel_statistics", "images", "networks"
]
NAMED_KINDS = get_args(_Named)
OutputKind = Perturbation | Penultimate | Patches | PatchMap | _Named
Heads = Sequence[Sequence[int]]  # The class of each logit of each head.
Extracted = dict[OutputKind, list[Tensor]]  # For each kind, a tensor for each head or stage of one network.


def perturbation_of(kind: OutputKind) -> Perturbation:
    """That of the images from which it is read. Any but `CLEAN` takes a gradient."""
    if isinstance(kind, Penultimate):
        return kind.perturbation.canonical()
    return kind.canonical() if isinstance(kind, Perturbation) else CLEAN


def read_from(network: int, kinds: Collection[OutputKind]) -> list[OutputKind]:
    """Patches are the first network's alone."""
    return [kind for kind in kinds if network == 0 or not isinstance(kind, Patches | PatchMap)]


class Outputs:
    """Every tensor is float32, on the CPU, with one row for each image. Nothing is computed until it is asked for.

    An ensemble has K heads. Each is a network of its own, or all are on one network, the shared trunk.

    Attributes:
        kept: for each head, the class of each of its logits. Any further logit is the `extra_class` loss's.
        known: for each network, the classes that it was trained to tell apart.
        labels: the images' classes in `fit`. In `score` they are None.
        device: the networks', for a detector's heavy products.
        memo: where detectors that are given the same outputs may share what they compute from them.
    """

    def __init__(
        self,
        heads: Sequence[Heads],
        fetch: Callable[[int, OutputKind], Sequence[Tensor]],
        count: int,
        labels: Tensor | None = None,
        parts: Callable[[], Iterator["Outputs"]] | None = None,
        device: torch.device | None = None,
        members: Callable[[], Sequence[nn.Module]] = list,
    ) -> None:
        """`heads` has those of each network. `parts` gives the same images a few at a time, if they are many."""
        self.heads = heads
        self.kept = [tuple(classes) for own in heads for classes in own]
        self.known = [tuple(sorted(set().union(*own))) for own in heads]
        self.members = members
        self.labels = labels
        self.fetch = fetch
        self.count = count
        self._parts = parts
        self.device = device or torch.device("cpu")
        self.memo: dict[Any, Any] = {}

    def __len__(self) -> int:
        return self.count

    def images(self) -> Tensor:
        """(N, C, H, W) in [0, 1], or a live model's own inputs. In `fit` they can be many, so go through `batches`."""
        return self.fetch(0, IMAGES)[0]

    def networks(self) -> list[nn.Module]:
        """For each head, a module from `images` to its logits, on the `device` and in evaluation mode.

        They are new copies, to change as you like. `score` runs under `torch.no_grad()`, so enable any gradients.
        """
        with torch.inference_mode(False):
            return [copy_of(each).to(self.device).eval().requires_grad_() for each in self.members()]

    def batches(self) -> Iterator["Outputs"]:
        """The same images, a batch at a time."""
        return self._parts() if self._parts else iter([self])

    def logits(self, perturbation: Perturbation = CLEAN) -> list[Tensor]:
        """For each head, (N, outputs)."""
        return list(self._each_head(perturbation.canonical()))

    def features(self) -> Iterator[list[Tensor]]:
        """For each network, a (N, channels, 2) for each stage: the channels' mean and standard deviation."""
        return (list(self.fetch(network, FEATURES)) for network in range(len(self.known)))

    def patches(self, stages: Sequence[int], sample: int | None = None) -> Iterator[list[Tensor]]:
        """For a few images at a time, the first network's (n, H, W, channels) in each of these `Patches.stages`."""
        return (list(part.fetch(0, Patches(tuple(stages), sample))) for part in self.batches())

    def patch_map(self, kind: PatchMap) -> Tensor:
        """(N, H, W), from the first network."""
        return self.fetch(0, kind)[0]

    def pixel_statistics(self) -> Tensor:
        """(N, 4): each image's mean brightness, and its contrast at a fine, a middle and a coarse scale."""
        return self.fetch(0, PIXEL_STATISTICS)[0]

    def penultimate(self, perturbation: Perturbation = CLEAN) -> Iterator[Tensor]:
        """For each head, (N, D): what its final linear layer is given."""
        return self._each_head(Penultimate(perturbation) if perturbation.epsilon else PENULTIMATE)

    def feature_maps(self) -> Iterator[Tensor]:
        """For each head, (N, D, H, W): `penultimate` before the pooling. H = W = 1 if there is no mean over space."""
        return self._each_head(FEATURE_MAPS)

    def final_layers(self) -> list[nn.Linear]:
        """For each head, the layer from `penultimate` to the logits of its classes."""
        matrices = self._each_head(FINAL_LAYERS)
        return [linear_layer(matrix[: len(kept)]) for matrix, kept in zip(matrices, self.kept, strict=True)]

    def turn_logits(self) -> list[Tensor]:
        """For each head, (N, 4, 4): for each rotation of the image, the logits of which rotation it is."""
        return list(self._each_head(TURN_LOGITS))

    def _each_head(self, kind: OutputKind) -> Iterator[Tensor]:
        return (tensor for network in range(len(self.known)) for tensor in self.fetch(network, kind))


def linear_layer(matrix: Tensor) -> nn.Linear:
    """A frozen layer from its weights, with the bias as their last column."""
    layer = nn.Linear(matrix.shape[1] - 1, len(matrix), device="meta")
    layer.load_state_dict({"weight": matrix[:, :-1].clone(), "bias": matrix[:, -1].clone()}, assign=True)
    return layer.requires_grad_(False)


def layer_matrix(layer: nn.Linear) -> Tensor:
    bias = layer.weight.new_zeros(len(layer.weight)) if layer.bias is None else layer.bias
    return torch.cat([layer.weight, bias[:, None]], dim=1).detach()


class OutputReader(Protocol):
    """One network, such as a `FeatureExtractor`."""

    @property
    def head_classes(self) -> Heads: ...

    def read(self, inputs: Tensor, kinds: Collection[OutputKind]) -> Extracted: ...

    def members(self) -> Sequence[nn.Module]: ...


class LogitReader:
    """Any module in evaluation mode, as it is. Its logits are all that it gives, and one stands for two classes."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self.head_classes: Heads = []  # They are known after the first pass.

    def members(self) -> list[nn.Module]:
        return [self._module]

    def read(self, inputs: Tensor, kinds: Collection[OutputKind]) -> Extracted:
        perturbations = [kind for kind in kinds if isinstance(kind, Perturbation)]
        (logits,) = perturbed_heads(self._module, [partial(as_logits, classes=2)], inputs, [None], perturbations)
        self.head_classes = [range(logits[CLEAN].shape[1])]
        return {perturbation: [each.cpu()] for perturbation, each in logits.items()}


def read_outputs(networks: Sequence[OutputReader], images: Tensor, expected: Collection[OutputKind]) -> Outputs:
    """One pass of each network gives what is `expected`. Anything else can be read too, in a further pass."""
    wanted = [read_from(at, expected) for at in range(len(networks))]
    extracted = [network.read(images, kinds) if kinds else {} for network, kinds in zip(networks, wanted, strict=True)]

    def fetch(network: int, kind: OutputKind) -> list[Tensor]:
        if kind == IMAGES:
            return [images.detach().to("cpu", copy=True)]
        if kind not in extracted[network]:
            extracted[network] |= networks[network].read(images, [kind])
        return extracted[network][kind]

    def members() -> list[nn.Module]:
        return [member for network in networks for member in network.members()]

    heads = [network.head_classes for network in networks]
    return Outputs(heads, fetch, images.shape[0], device=images.device, members=members)
