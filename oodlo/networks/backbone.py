"""A library's network behind one interface: a body that gives features, and a new linear layer on it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from oodlo.errors import OodloError
from oodlo.networks.adapter import adapt_body, evaluating, example_images
from oodlo.networks.architecture import Pretraining
from oodlo.networks.features import FeatureModule, Features, FinalLayer, Stages
from oodlo.networks.state_files import load_fitting

_STAGE_LISTS = ("blocks", "stages", "layers", "features", "encoder", "trunk_output")
_MOST_STAGES = 8


class Body(FeatureModule):
    """Normalised RGB images of any size to (N, `width`) pooled features. Images are first scaled to `size`."""

    def __init__(
        self,
        network: nn.Module,
        size: Sequence[int],
        interpolation: str,
        channels_last: bool = False,
        stages: Sequence[nn.Module] | None = None,
    ) -> None:
        """`channels_last` says that the `stages` give (N, H, W, C)."""
        super().__init__()
        self.network = network
        self.size = tuple(size)
        self._channels_last = channels_last
        self._mode = "bilinear" if interpolation == "bilinear" else "bicubic"
        self.prefix_tokens: int | None = None  # How many class and register tokens there are, where that is known.
        self.spatial_only = False  # Whether to pass over modules that give vectors.
        example = example_images(3, *size)[:1]
        try:
            self.adapter, pooled = adapt_body(network, example, stages or _chosen_stages(network))
        except (RuntimeError, AssertionError, ValueError) as error:
            raise OodloError(f"The network cannot take images of {list(size)}: {error}. Change model.size.") from error
        self.width = pooled.shape[1]

    def forward(self, images: Tensor, features: Features | None = None) -> Tensor:
        pooled = self.adapter.run(self.network, self.scaled(images, self.size), features, self.add_stage).flatten(1)
        if features:
            features.add_stage(pooled)
        return pooled

    def scaled(self, images: Tensor, size: tuple[int, ...]) -> Tensor:
        if images.shape[2:] == size:
            return images
        shrinks = images.shape[2] > size[0] or images.shape[3] > size[1]
        return F.interpolate(images, size, mode=self._mode, antialias=shrinks)

    def example_features(self) -> Features:
        """The stages and patches of one image, to learn their shapes."""
        features = Features(with_stages=True, with_patches=True)
        with evaluating(self), torch.no_grad():
            self(example_images(3, *self.size)[:1], features)
        return features

    def add_stage(self, features: Features, output: Tensor) -> None:
        if not (self.spatial_only and getattr(output, "ndim", 0) == 2):
            features.add_stage(output, self._channels_last, self.size[0] / self.size[1], self.prefix_tokens)


def _chosen_stages(network: nn.Module) -> list[nn.Module]:
    """Modules from early to late. Stored ensembles and bundles depend on this choice."""
    stages = list(_listed_stages(network)) or [each for each in network.children() if list(each.children())]
    stages = [stage for stage in stages if next(stage.parameters(), None) is not None]
    return [stages[at] for at in np.linspace(0, len(stages) - 1, min(len(stages), _MOST_STAGES)).round().astype(int)]


def _listed_stages(parent: nn.Module) -> Iterator[nn.Module]:
    for name, child in parent.named_children():
        if name in _STAGE_LISTS:
            yield from child.children() if isinstance(child, nn.Sequential | nn.ModuleList) else _listed_stages(child)


class Backbone(Stages):
    """The base of networks that come with weights. Building one never reads or downloads any.

    A subclass gets its YAML file's options in the two class methods. Its constructor also gets `size`,
    `interpolation`, and the `options` of its `describe`.

    Args:
        body: the library's network, with its classifier taken off.
        dropped: the keys that went with that classifier.
    """

    offline_remedy = "Download them where there is a network, and give model.weights=FILE."

    def __init__(self, body: Body, outputs: int, dropped: Sequence[str] = ()) -> None:
        super().__init__(body, FinalLayer(body.width, outputs))
        self._dropped = tuple(dropped)

    @classmethod
    def describe(cls, may_download: bool, *options: Any, **more: Any) -> Pretraining | None:
        raise NotImplementedError

    @classmethod
    def default_weights(cls, may_download: bool, *options: Any, **more: Any) -> Mapping[str, Tensor] | None:
        """None if they would have to be downloaded, and may not be."""
        raise NotImplementedError

    @property
    def body(self) -> Body:
        return cast(Body, self.get_submodule("0"))

    def load_body(self, state: Mapping[str, Tensor], title: str) -> None:
        """Weights under the library's names. Those of its classifier and of dropped stages are passed over."""
        names = sorted([*self._dropped, *self.body.network.state_dict()], key=len, reverse=True)

        def is_dropped(key: str) -> bool:
            """A file's keys may have a prefix, so the longest name that ends one is meant."""
            return next((name for name in names if f".{key}".endswith(f".{name}")), None) in self._dropped

        kept = ({key: each for key, each in whole.items() if not is_dropped(key)} for whole in self.readings(state))
        load_fitting(self.body.network, kept, title, self.library_name)

    def load_whole(self, state: Mapping[str, Tensor], title: str) -> None:
        """The weights of one of the library's networks, classifier and all."""
        load_fitting(self, self.readings(state), title, self.own_name)

    def readings(self, state: Mapping[str, Tensor]) -> Iterator[Mapping[str, Tensor]]:
        """Some weights as they are, and then as the library would convert them."""
        yield state

    def library_name(self, key: str) -> str:
        """The library's present name for a key that it once published."""
        return key

    def own_name(self, key: str) -> str:
        """Our name for a key of a whole network of the library, classifier and all."""
        return f"1.{key.rpartition('.')[2]}" if key in self._dropped[-2:] else f"0.network.{self.library_name(key)}"
