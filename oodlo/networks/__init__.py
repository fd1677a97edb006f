"""The built-in networks. Configs and stored runs name them by these paths, so the paths are fixed.

A network takes `channels` and `outputs`, and maps normalised (N, channels, H, W) images of any size to
(N, outputs) logits.
"""

from typing import TYPE_CHECKING

from oodlo.system.lazy import lazy_names

if TYPE_CHECKING:
    from oodlo.networks.densenet import DenseNetBC
    from oodlo.networks.fast import FastCNN
    from oodlo.networks.from_timm import EfficientNetLite0, Timm
    from oodlo.networks.from_torchvision import Torchvision
    from oodlo.networks.from_transformers import Transformers
    from oodlo.networks.resnet import ResNet18, WideResNet
    from oodlo.networks.small import LinearProbe, SmallCNN
    from oodlo.networks.zero_shot import ZeroShot

__all__ = [
    "DenseNetBC",
    "EfficientNetLite0",
    "FastCNN",
    "LinearProbe",
    "ResNet18",
    "SmallCNN",
    "Timm",
    "Torchvision",
    "Transformers",
    "WideResNet",
    "ZeroShot",
]

_HOMES = {
    "DenseNetBC": "densenet",
    "EfficientNetLite0": "from_timm",
    "FastCNN": "fast",
    "LinearProbe": "small",
    "ResNet18": "resnet",
    "SmallCNN": "small",
    "Timm": "from_timm",
    "Torchvision": "from_torchvision",
    "Transformers": "from_transformers",
    "WideResNet": "resnet",
    "ZeroShot": "zero_shot",
}
__getattr__ = lazy_names(__name__, _HOMES)
