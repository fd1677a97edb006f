"""Any classifier of torchvision."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from oodlo.data.input_size import Inputs
from oodlo.errors import OodloError, suggestion
from oodlo.networks.architecture import Pretraining
from oodlo.networks.backbone import Backbone, Body

# As torchvision builds these two with weights, less the classifiers that serve only its own training.
_INCEPTIONS = {"transform_input": True, "init_weights": False}
_FIXED_SIZE = ("vit_", "maxvit_")
_AUXILIARY = ("aux1", "aux2", "AuxLogits")


class Torchvision(Backbone):
    """One of torchvision's networks.

    Args:
        channels: of the images.
        outputs: the number of logits.
        architecture: its name, which may end in that of its weights: `resnet50.IMAGENET1K_V1`.
        size: the height and width that images are scaled to.
        interpolation: how they are scaled.
        resized: build a network of a fixed size for this one.
    """

    def __init__(
        self,
        channels: int,
        outputs: int,
        architecture: str,
        size: Sequence[int],
        interpolation: str,
        resized: bool = False,
    ) -> None:
        from torchvision import models

        name = architecture.partition(".")[0]
        own_size = self.describe(False, architecture).inputs.size
        if resized:
            raise OodloError(
                f"torchvision's {name} takes only {own_size[0]} pixels. Set model.size={own_size[0]}, or use timm's."
            )
        options: dict[str, Any] = _INCEPTIONS if name in ("googlenet", "inception_v3") else {}
        network = models.get_model(name, **({"image_size": own_size[0]} if name.startswith("vit_") else options))
        before = list(network.state_dict())
        for auxiliary in (each for each in _AUXILIARY if hasattr(network, each)):
            setattr(network, auxiliary, None)
            network.aux_logits = False
        linear = [path for path, module in network.named_modules() if isinstance(module, nn.Linear)]
        if linear:
            network.set_submodule(linear[-1], nn.Identity())
        else:  # SqueezeNet classifies with a convolution.
            network.classifier = nn.AdaptiveAvgPool2d(1)
        dropped = sorted(before - network.state_dict().keys(), key=before.index)
        size = own_size if name.startswith(_FIXED_SIZE) else size
        super().__init__(Body(network, size, interpolation, name.startswith("swin_")), outputs, dropped)

    @classmethod
    def describe(cls, may_download: bool, architecture: str) -> Pretraining:
        weights = _weights(architecture)
        name = architecture.partition(".")[0]
        preset = weights.transforms()
        inputs = Inputs(
            size=(preset.crop_size[0], preset.crop_size[0]),
            mean=preset.mean,
            deviation=preset.std,
            interpolation=preset.interpolation.value,
            crop_fraction=min(preset.crop_size[0] / preset.resize_size[0], 1),
        )
        return Pretraining(
            name=f"{name}.{weights.name}",
            licence=weights.meta.get("license"),
            inputs=inputs,
            fixed_size=name.startswith(_FIXED_SIZE),
            is_named="." in architecture,
            tags_agree=all(each.transforms().mean == preset.mean for each in type(weights)),
        )

    @classmethod
    def default_weights(cls, may_download: bool, architecture: str) -> Mapping[str, Tensor] | None:
        weights = _weights(architecture)
        if not (may_download or Path(torch.hub.get_dir(), "checkpoints", Path(weights.url).name).is_file()):
            return None
        return weights.get_state_dict(check_hash=True, weights_only=True, map_location="cpu")

    def library_name(self, key: str) -> str:
        return re.sub(r"(denselayer\d+\.(?:norm|conv))\.([12])\.", r"\1\2.", key)


def _weights(architecture: str) -> Any:
    from torchvision import models

    name, _, variant = str(architecture).partition(".")
    if name not in models.list_models(models):
        raise OodloError(f"torchvision has no classifier '{name}'. {suggestion(name, models.list_models(models))}")
    choices = models.get_model_weights(name).__members__
    if (variant or "DEFAULT") not in choices:
        raise OodloError(f"torchvision has no weights '{architecture}'. {suggestion(variant, choices, f'{name}.')}")
    return choices[variant or "DEFAULT"]
