"""Fit a network's whitening layer to its first training batch."""

from typing import cast

import torch
from pytorch_lightning.strategies import Strategy
from torch import Tensor, nn

from oodlo.networks.adapter import evaluating
from oodlo.networks.fast import Whitening, patch_moments


def unfitted_whitening(network: nn.Module) -> list[Whitening]:
    """A network that was resumed or loaded keeps the filters that its other weights were trained with."""
    return [layer for layer in network.modules() if isinstance(layer, Whitening) and not layer.is_fitted]


def fit_whitening(network: nn.Module, images: Tensor, strategy: Strategy) -> None:
    """`images` are this device's share of the batch. A pass shows what becomes of them before they reach the layer."""

    def fit(layer: Whitening, inputs: tuple[Tensor]) -> None:
        total = strategy.reduce(len(images) * patch_moments(inputs[0]), reduce_op="sum")
        count = strategy.reduce(images.new_tensor(len(images)), reduce_op="sum")
        layer.fit(cast(Tensor, total) / count)

    hooks = [layer.register_forward_pre_hook(fit) for layer in unfitted_whitening(network)]
    try:
        with evaluating(network), torch.no_grad():
            network.forward(images)  # A call would compile this pass too.
    finally:
        for hook in hooks:
            hook.remove()
