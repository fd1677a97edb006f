"""The seam for losses: what a loss is given, and what it returns."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.method.losses import cross_entropy_loss, margin_each_loss, margin_entropy_loss
from oodlo.method.scores import entropy

Terms = dict[str, Tensor]
LossFunction = Callable[..., Any]

_HINGED = (margin_entropy_loss, margin_each_loss)


@dataclass(frozen=True, eq=False)
class LossBatch:
    """What one head has made of a batch of N in-distribution (ID) and M out-of-distribution (OOD) images.

    Everything is in float32, and under DDP it is of the global batch.

    Attributes:
        labels: (N,) for each ID image, the number of its class's logit.
    """

    logits: Tensor
    features: Tensor | None
    labels: Tensor
    id_rows: Tensor | slice
    ood_rows: Tensor | slice
    bias: Tensor | None = None  # Of the final layer.

    @property
    def id_logits(self) -> Tensor:
        """(N, classes)."""
        return self.logits[self.id_rows]

    @property
    def ood_logits(self) -> Tensor:
        """(M, classes)."""
        return self.logits[self.ood_rows]

    @property
    def id_features(self) -> Tensor:
        """(N, features): what the network's final linear layer was given."""
        return self.all_features[self.id_rows]

    @property
    def ood_features(self) -> Tensor:
        """(M, features)."""
        return self.all_features[self.ood_rows]

    @property
    def all_features(self) -> Tensor:
        if self.features is None:
            raise OodloError(
                "This loss reads features, which are the input of the torch.nn.Linear that the logits come straight "
                "from. End the network with one, and leave the loss's `reads_features` true."
            )
        return self.features


class Loss(nn.Module):
    """Subclass this, and write `forward`. Its parameters are optimised with the network's, and resumed with them.

    Each head trains a copy of its own, which a `LeaveOutModule` has under `losses`.

    Attributes:
        reads_features: set it to False to spare a loss on logits the cost of features.
        kept: the data's class of each of its head's logits, from `build` on. Weights for the classes are
            `weights[list(self.kept)]`.
    """

    reads_features = True
    kept: tuple[int, ...] = ()

    def build(self, classes: int, features: int) -> None:
        """Make the parameters whose shapes depend on the head's number of classes or of features."""

    def forward(self, batch: LossBatch) -> Tensor | Mapping[str, Tensor]:
        """The scalar to minimise, or a mapping with it under `loss`. Any other entry is logged as `train/NAME`."""
        raise NotImplementedError

    def attach(self, kept: Sequence[int], final_layer: nn.Linear | None) -> None:
        """Called once, with the head that this copy is for. A wrapper passes it on."""
        self.kept = tuple(kept)
        self.build(len(kept), 0 if final_layer is None else final_layer.in_features)

    def views(self, images: Tensor) -> list[Tensor]:
        """What passes through the network. With several views, each image has a row of logits for each."""
        return [images]


class FunctionLoss(Loss):
    """A function of `id_logits`, `labels` and `ood_logits`, such as those of `oodlo.method.losses`.

    If it has a parameter `kept`, it is given that too.
    """

    reads_features = False

    def __init__(self, function: LossFunction) -> None:
        super().__init__()
        self.function = function
        self._takes_kept = "kept" in _parameters(function)

    def forward(self, batch: LossBatch) -> Tensor | Mapping[str, Tensor]:
        options = {"kept": list(self.kept)} if self._takes_kept else {}
        loss = self.function(batch.id_logits, batch.labels, batch.ood_logits, **options)
        if getattr(self.function, "func", self.function) not in _HINGED:
            return loss
        # A hinge that is not active adds exactly zero.
        is_active = loss > F.cross_entropy(batch.id_logits, batch.labels)
        return {"loss": loss, "hinge_active": is_active.float()}


class Wrapper(Loss):
    """A loss that changes the batch, and hands it on to another."""

    def __init__(self, inner: Loss) -> None:
        super().__init__()
        self.inner = inner
        self.reads_features = inner.reads_features

    def attach(self, kept: Sequence[int], final_layer: nn.Linear | None) -> None:
        self.inner.attach(kept, final_layer)

    def views(self, images: Tensor) -> list[Tensor]:
        return self.inner.views(images)


def as_loss(loss: Loss | LossFunction) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, type):
        raise OodloError(f"The loss is the class {loss.__name__}. Give an instance of it: {loss.__name__}().")
    parameters = _parameters(loss)
    is_open = any(each.kind is each.VAR_POSITIONAL for each in parameters.values())
    needed = [
        name for name, each in parameters.items() if each.default is each.empty and each.kind < each.VAR_POSITIONAL
    ]
    # torch's own losses would take the OOD logits for the weights of the classes.
    is_torchs = getattr(getattr(loss, "func", loss), "__module__", "").startswith("torch.")
    if is_torchs or set(needed[3:]) - {"kept"} or not (is_open or len(parameters) >= 3):
        raise OodloError(
            f"The loss must be an oodlo.Loss, or a function of id_logits, labels and ood_logits. {loss!r} is neither. "
            "For plain cross-entropy, give oodlo.method.losses.cross_entropy_loss."
        )
    return FunctionLoss(loss)


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    with suppress(TypeError, ValueError):
        return inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    return {}


def terms_of(loss: Loss, batch: LossBatch) -> Terms:
    """The loss under `loss`, its own terms, and those that every loss logs."""
    if isinstance(loss, Wrapper):  # The inner loss has added them, on the logits that it saw.
        return _checked(loss(batch), type(loss).__name__)
    try:
        terms = _checked(loss(batch), type(loss).__name__)
    except RuntimeError as error:
        if not re.search("weight tensor|must match the size", str(error)):
            raise
        raise OodloError(
            f"The loss fails on a member whose {batch.logits.shape[-1]} logits are for the classes {list(loss.kept)}: "
            f"{error}. Give a function a parameter `kept`, or read `self.kept` in a Loss, as in weights[kept]."
        ) from error
    usual = usual_terms(terms["loss"], batch)
    if getattr(loss, "function", None) is cross_entropy_loss:
        usual.pop("ood_term", None)
    return usual | terms


@torch.no_grad()
def usual_terms(loss: Tensor, batch: LossBatch) -> Terms:
    cross_entropy = F.cross_entropy(batch.id_logits, batch.labels)
    return {
        "cross_entropy": cross_entropy,
        **({"ood_term": loss - cross_entropy} if len(batch.ood_logits) else {}),
        "entropy_id": entropy(batch.id_logits).mean(),
        "entropy_ood": entropy(batch.ood_logits).mean(),
    }


def _checked(returned: Any, owner: str) -> Terms:
    terms = dict(returned) if isinstance(returned, Mapping) else {"loss": returned}
    if not isinstance(terms.get("loss"), Tensor):
        raise OodloError(f"{owner} must return the loss as a tensor, or a mapping that has it under 'loss'.")
    for name, value in terms.items():
        term = value if isinstance(value, Tensor) else terms["loss"].new_tensor(value)
        if term.numel() != 1:
            raise OodloError(
                f"{owner} returned {tuple(term.shape)} numbers as '{name}'. Return one, such as their mean."
            )
        terms[name] = term.reshape(()) if term.ndim else term
    return terms
