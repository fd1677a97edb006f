"""BatchNorm over all of a member's GPUs, without changing what the network computes.

Lightning's own conversion replaces every subclass of BatchNorm, and with it whatever else that does. timm's
`BatchNormAct2d` holds the activation.
"""

import logging

import torch
from pytorch_lightning.plugins import TorchSyncBatchNorm
from torch import Tensor, nn

from oodlo.networks.adapter import evaluating

log = logging.getLogger(__name__)

_PLAIN = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


class CheckedSyncBatchNorm(TorchSyncBatchNorm):
    """It converts only the layers that it knows, and keeps the result only if `member(inputs)` stays the same."""

    def __init__(self, member: nn.Module, inputs: Tensor) -> None:
        self._member = member
        self._inputs = inputs
        self._replaced: list[tuple[nn.Module, str, nn.Module]] = []

    def apply(self, model: nn.Module) -> nn.Module:
        expected = self._outputs()
        unknown = set()
        converted: dict[nn.Module, nn.Module | None] = {}  # A layer that is used twice is converted once.
        for parent in list(model.modules()):
            for name, layer in list(parent._modules.items()):
                if not isinstance(layer, nn.modules.batchnorm._BatchNorm) or isinstance(layer, nn.SyncBatchNorm):
                    continue
                if synchronised := converted.setdefault(layer, _synchronised(layer)):
                    synchronised._forward_hooks = layer._forward_hooks
                    self._replaced.append((parent, name, layer))
                    setattr(parent, name, synchronised.train(layer.training))
                else:
                    unknown.add(type(layer).__name__)
        if (self._outputs() - expected).norm() > 1e-3 * expected.norm():
            unknown.add("BatchNorm")
            self.revert(model)
        if unknown:
            log.warning("%s cannot be synchronised, so each GPU normalises its own share of a batch.", min(unknown))
        return model

    def revert(self, model: nn.Module) -> nn.Module:
        while self._replaced:
            parent, name, layer = self._replaced.pop()
            layer.load_state_dict(parent.get_submodule(name).state_dict(keep_vars=True), assign=True)
            setattr(parent, name, layer.train(parent.get_submodule(name).training))
        return model

    def _outputs(self) -> Tensor:
        with evaluating(self._member), torch.no_grad():
            return self._member(self._inputs.to(next(self._member.parameters()).device))


def _synchronised(layer: nn.Module) -> nn.Module | None:
    if type(layer) in _PLAIN:
        return nn.SyncBatchNorm.convert_sync_batchnorm(layer)
    if (type(layer).__module__, type(layer).__name__) == ("timm.layers.norm_act", "BatchNormAct2d"):
        from timm.layers import convert_sync_batchnorm

        return convert_sync_batchnorm(layer)
    return None
