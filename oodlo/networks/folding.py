"""Merge BatchNorm into convolutions, and rewrite one of our own networks for inference."""

from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from oodlo.networks.dense_inference import InferenceDenseBlock
from oodlo.networks.densenet import DenseBlock
from oodlo.networks.layers import Head

# After DDP, Lightning turns SyncBatchNorm into a class of its own, which has only this base in common.
_NORMS = nn.modules.batchnorm._BatchNorm


def fold_batchnorm(network: nn.Module, conv_name: str, norm_name: str) -> None:
    """Merge a BatchNorm into the convolution whose output it takes. Both must be in evaluation mode."""
    conv: Any = network.get_submodule(conv_name)
    norm: Any = network.get_submodule(norm_name)
    network.set_submodule(conv_name, fuse_conv_bn_eval(conv, norm))
    network.set_submodule(norm_name, getattr(norm, "act", nn.Identity()))  # timm's holds the activation too.


def fold_for_inference(network: nn.Module, dtype: torch.dtype, head_dtype: torch.dtype) -> None:
    """Change one of our networks in place. It must be in evaluation mode, and on its device."""
    for module in list(network.modules()):
        if isinstance(module, nn.Sequential):
            _fold_neighbours(module)
    for module in list(network.modules()):
        if isinstance(module, nn.Conv2d):
            module.to(dtype)  # Once, where autocast would do it in every pass.
        elif isinstance(module, Head):
            module.to(head_dtype)
        for name, child in module.named_children():
            if isinstance(child, DenseBlock):
                setattr(module, name, InferenceDenseBlock(child, dtype))


def _fold_neighbours(layers: nn.Sequential) -> None:
    for (conv_name, conv), (norm_name, norm) in pairwise(list(layers.named_children())):
        if isinstance(conv, nn.Conv2d) and isinstance(norm, _NORMS):
            fold_batchnorm(layers, conv_name, norm_name)
