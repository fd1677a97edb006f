"""One classifier of the ensemble."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from oodlo.components import bind
from oodlo.errors import OodloError
from oodlo.settings import Component


class Member(nn.Module):
    """Float (N, C, H, W) images in [0, 1] to logits. Logit j is for the class `kept[j]`.

    Normalisation is the first step, so every image set meets the statistics of the training images, and
    ε is in pixel units.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(
        self, network: nn.Module, kept: Sequence[int], mean: Sequence[float], deviation: Sequence[float]
    ) -> None:
        super().__init__()
        self.network = network
        self.kept = tuple(kept)
        self.register_buffer("mean", torch.tensor(mean, dtype=torch.float32).view(-1, 1, 1))
        self.register_buffer("deviation", torch.tensor(deviation, dtype=torch.float32).view(-1, 1, 1))

    def forward(self, images: Tensor) -> Tensor:
        return self.network((images - self.mean) / self.deviation)


def build_network(model: Component, channels: int, outputs: int) -> nn.Module:
    network = bind(model.target, model.options, "model", supplied=2)(channels, outputs)
    if not isinstance(network, nn.Module):
        raise OodloError(f"{model.target} must return a torch.nn.Module, not a {type(network).__name__}.")
    return network


def restore_member(model: Component, kept: Sequence[int], extra_outputs: int, weights: Mapping[str, Tensor]) -> Member:
    """A trained member, in evaluation mode."""
    channels = len(weights["mean"])
    # Building a network draws random numbers, which is no business of the caller's generator.
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        network = build_network(model, channels, len(kept) + extra_outputs)
        member = Member(network, kept, [0.0] * channels, [1.0] * channels)
        try:
            member.load_state_dict(weights)
        except RuntimeError as error:
            raise OodloError(
                f"The stored weights do not fit {model.target}. If its code has changed, restore it or train "
                f"again under another _target_. {error}"
            ) from error
    return member.eval()


def portable_weights(member: nn.Module) -> dict[str, Tensor]:
    """The state as safetensors wants it: on the CPU, contiguous, and with no memory shared."""
    return {name: tensor.detach().to("cpu", copy=True).contiguous() for name, tensor in member.state_dict().items()}
