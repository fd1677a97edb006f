"""Rewrite our own networks for inference: fold BatchNorm away, and run dense blocks without copying."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from oodlo.networks.densenet import DenseBlock
from oodlo.networks.layers import Head

# After DDP, Lightning turns SyncBatchNorm into a class of its own, which has only this base in common.
_NORMS = nn.modules.batchnorm._BatchNorm
_relu_backward = torch.ops.aten.threshold_backward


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


class InferenceDenseLayer(nn.Module):
    """A dense layer whose first BatchNorm is a scale and a shift, and whose second is already folded."""

    scale: Tensor
    shift: Tensor

    def __init__(self, layer: Any, dtype: torch.dtype) -> None:
        super().__init__()
        norm, _, self.squeeze, _, _, self.grow = layer
        scale = norm.weight * (norm.running_var + norm.eps).rsqrt()
        self.register_buffer("scale", scale.view(-1, 1, 1).to(dtype))
        self.register_buffer("shift", (norm.bias - scale * norm.running_mean).view(-1, 1, 1).to(dtype))


class InferenceDenseBlock(nn.Module):
    """Features are written once into one buffer, in place of being concatenated again at every layer."""

    def __init__(self, block: DenseBlock, dtype: torch.dtype) -> None:
        super().__init__()
        self.layers = nn.ModuleList(InferenceDenseLayer(layer, dtype) for layer in block.layers)

    def forward(self, features: Tensor) -> Tensor:
        return _DensePass.apply(features, self.layers, torch.is_grad_enabled() and features.requires_grad)


class _DensePass(torch.autograd.Function):
    """Autograd would copy the whole buffer for each write into it, so the backward pass is written out."""

    @staticmethod
    def forward(ctx: Any, features: Tensor, layers: Any, for_gradient: bool) -> Tensor:
        count, inputs, height, width = features.shape
        growth = layers[0].grow.out_channels
        buffer = features.new_empty(count, height, width, inputs + growth * len(layers)).permute(0, 3, 1, 2)
        buffer[:, :inputs] = features
        activations = []
        for layer in layers:
            known = len(layer.scale)
            wide = torch.addcmul(layer.shift, buffer[:, :known], layer.scale).relu_()
            narrow = layer.squeeze(wide).relu_()
            buffer[:, known : known + growth] = layer.grow(narrow)
            if for_gradient:
                activations += [wide, narrow]
        ctx.layers = layers
        ctx.save_for_backward(*activations)
        return buffer

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        total = gradients[0].clone(memory_format=torch.channels_last)
        activations = list(ctx.saved_tensors)
        for layer in reversed(ctx.layers):
            known = len(layer.scale)
            narrow = activations.pop()
            wide = activations.pop()
            gradient = total[:, known : known + layer.grow.out_channels]
            gradient = _relu_backward(_conv_backward(layer.grow, narrow, gradient), narrow, 0)
            gradient = _relu_backward(_conv_backward(layer.squeeze, wide, gradient), wide, 0)
            total[:, :known].addcmul_(gradient, layer.scale)
        return total[:, : len(ctx.layers[0].scale)], None, None


def _conv_backward(conv: nn.Conv2d, inputs: Tensor, gradient: Tensor) -> Tensor:
    geometry = conv.stride, conv.padding, conv.dilation, False, (0, 0), conv.groups
    return torch.ops.aten.convolution_backward(gradient, inputs, conv.weight, None, *geometry, (True, False, False))[0]
