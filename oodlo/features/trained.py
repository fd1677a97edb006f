"""A trained ensemble with its data, wherever its weights are kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor, nn

from oodlo.data.images import Dataset
from oodlo.features.encoder import Encoder
from oodlo.method.partition import Parts
from oodlo.networks.architecture import Architecture, Provenance
from oodlo.networks.assembly import restore_classifier
from oodlo.networks.classifier import Classifier


@dataclass(frozen=True)
class TrainedMember:
    """`weights` is called only when they are needed, so that one member at a time is in memory.

    Attributes:
        digest: tells these weights from all others.
    """

    heads: Parts
    digest: str
    weights: Callable[[], dict[str, Tensor]]


@dataclass(frozen=True, eq=False)
class TrainedEnsemble:
    """All that it takes to fit a detector, to calibrate and evaluate it, and to write its bundle.

    Attributes:
        training_rows: the images of `dataset.train` that it was trained on.
        held_out_rows: those that it was validated on.
        unseen_rows: those that a fold was trained without.
        left_out: the classes that each head took for OOD.
        live: the network, where the architecture cannot build it.
        encoder: the backbone of a frozen trunk. A fold is then only heads and row numbers.
        has_seen_held_out: whether it was trained elsewhere, and probably on the `held_out_rows` too.
    """

    architecture: Architecture
    members: Sequence[TrainedMember]
    dataset: Dataset
    training_rows: np.ndarray
    held_out_rows: np.ndarray
    left_out: Parts
    unseen_rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    name: str = ""
    backbone: Provenance | None = None
    live: nn.Module | None = None
    encoder: Encoder | None = None
    has_seen_held_out: bool = False

    @property
    def kept(self) -> Parts:
        """The classes of each head's logits."""
        return tuple(classes for member in self.members for classes in member.heads)

    def classifier(self, index: int) -> Classifier:
        member = self.members[index]
        if self.encoder:
            return self.encoder.trained_heads(member.heads, member.weights()).with_backbone(self.encoder.backbone)
        return restore_classifier(self.architecture, member.heads, member.weights(), self.live)
