"""Rewrite a library's network for inference: each convolution, its BatchNorm and its activation become one step."""

import copy
import logging
from collections import Counter
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.networks.adapter import example_images, module_names, trace
from oodlo.networks.backbone import Body
from oodlo.networks.folding import fold_batchnorm

log = logging.getLogger(__name__)

CPU_BATCH = 8  # The activations of a few images stay in a CPU's cache. That is about twice as fast as a hundred.
_ONEDNN_ACTIVATIONS: dict[type, tuple[str, list[float]]] = {
    nn.Identity: ("none", []),
    nn.ReLU: ("relu", []),
    nn.ReLU6: ("hardtanh", [0.0, 6.0]),
    nn.SiLU: ("swish", []),
}
_TOLERANCES = {torch.float32: 0.005}  # Of the features' length. 16 bits move them by a few percent, and get 0.1.


class FusedConv(nn.Module):
    """A convolution and its activation. On a CPU its weights are laid out for oneDNN once, and not in every pass."""

    def __init__(self, conv: Any, activation: nn.Module, input_shape: torch.Size, dtype: torch.dtype) -> None:
        super().__init__()
        self.weight = nn.Parameter(conv.weight.to(dtype), requires_grad=False)
        self.bias = nn.Parameter(conv.bias.to(dtype), requires_grad=False)
        self.activation = activation
        self._pads_as_tensorflow = type(conv).__name__ == "Conv2dSame"
        self._stride = conv.stride
        self._padding = conv.padding
        self._dilation = conv.dilation
        self._groups = conv.groups
        self._packed = None
        if self.weight.is_cpu and type(self.activation) in _ONEDNN_ACTIVATIONS and _has_onednn(dtype):
            shape = self._padded(torch.empty(CPU_BATCH, *input_shape[1:], device="meta")).shape
            self._packed = torch.ops.mkldnn._reorder_convolution_weight(self.weight.data, *self._geometry, shape)

    @property
    def _geometry(self) -> tuple[Any, ...]:
        return self._padding, self._stride, self._dilation, self._groups

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = self._padded(inputs.to(self.weight.dtype))
        if self._packed is None or inputs.requires_grad:
            geometry = self._stride, self._padding, self._dilation, self._groups
            return self.activation(F.conv2d(inputs, self.weight, self.bias, *geometry))
        activation = _ONEDNN_ACTIVATIONS[type(self.activation)]
        return torch.ops.mkldnn._convolution_pointwise(
            inputs, self._packed, self.bias, *self._geometry, *activation, ""
        )

    def _padded(self, inputs: Tensor) -> Tensor:
        if not self._pads_as_tensorflow:
            return inputs
        from timm.layers import pad_same

        return pad_same(inputs, list(self.weight.shape[2:]), self._stride, self._dilation)


class PackedLinear(nn.Module):
    """A linear layer whose weights are cast once, and on a CPU also laid out for oneDNN."""

    def __init__(self, linear: nn.Linear, dtype: torch.dtype) -> None:
        super().__init__()
        self.weight = linear.to(dtype).weight
        self.bias = linear.bias
        self._packed = None
        if self.weight.is_cpu and _has_onednn(dtype):
            self._packed = torch.ops.mkldnn._reorder_linear_weight(self.weight.data, None)

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = inputs.to(self.weight.dtype)
        if self._packed is None or inputs.requires_grad:
            return F.linear(inputs, self.weight, self.bias)
        return torch.ops.mkldnn._linear_pointwise(inputs, self._packed, self.bias, "none", [], "")


def fuse_bodies(classifier: nn.Module, dtype: torch.dtype) -> None:
    """Change a classifier in place. It must be in evaluation mode and on its device, and need no gradients."""
    for body in [each for each in classifier.modules() if isinstance(each, Body)]:
        original = body.network
        device = next(body.parameters()).device
        example = example_images(3, *body.size)[:1].to(device)
        body.network = copy.deepcopy(original)
        try:
            with torch.no_grad():
                expected = _fuse(body.network, body.adapter.tapped, example, dtype)
                with torch.autocast(device.type, dtype, enabled=dtype != torch.float32):
                    error = (body.network(example) - expected).norm()
            agrees = bool(error <= _TOLERANCES.get(dtype, 0.1) * expected.norm())
        except (RuntimeError, AttributeError, TypeError):  # The network looks into its layers, or oneDNN has changed.
            agrees = False
        if not agrees:
            log.debug("%s runs as it is, without fused layers.", type(original).__name__)
            body.network = original


def _fuse(network: nn.Module, tapped: set[str], example: Tensor, dtype: torch.dtype) -> Tensor:
    """Find the pairs by watching the network run. Returns what it gave. The `tapped` modules stay."""
    everything = trace(network, example)
    names = module_names(network)
    calls = [call for call in everything if isinstance(call.module, nn.Conv2d | nn.BatchNorm2d)]
    counts = Counter(call.module for call in calls)
    for first, second in pairwise(calls):
        conv = first.module
        norm = second.module
        is_plain_conv = type(conv).__name__ in ("Conv2d", "Conv2dSame") and conv.padding_mode == "zeros"
        is_plain_norm = type(norm).__name__ in ("BatchNorm2d", "BatchNormAct2d") and norm.running_mean is not None
        is_pair = second.input is first.output and names[conv].rpartition(".")[0] == names[norm].rpartition(".")[0]
        is_free = counts[conv] == counts[norm] == 1 and not {names[conv], names[norm]} & tapped
        if is_plain_conv and is_plain_norm and is_pair and is_free:
            fold_batchnorm(network, names[conv], names[norm])
            folded = network.get_submodule(names[conv])
            activation = network.get_submodule(names[norm])
            network.set_submodule(names[conv], FusedConv(folded, activation, first.input.shape, dtype))
            network.set_submodule(names[norm], nn.Identity())
    for linear in {call.module for call in everything if type(call.module) is nn.Linear and call.input.ndim > 2}:
        if names[linear] not in tapped:
            network.set_submodule(names[linear], PackedLinear(linear, dtype))
    return everything[-1].output


def _has_onednn(dtype: torch.dtype) -> bool:
    if not (torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled):
        return False
    return dtype == torch.float32 or torch.ops.mkldnn._is_mkldnn_bf16_supported()
