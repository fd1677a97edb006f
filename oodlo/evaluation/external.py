"""pytorch-ood's detectors, run on our cached logits and features."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from oodlo.components import bind
from oodlo.data.images import ImageSet
from oodlo.errors import OodloError
from oodlo.evaluation.logits import FEATURES, Entry, LogitCache
from oodlo.method.perturbation import CLEAN
from oodlo.sections import Component

_CHUNK = 2000


def new_external(settings: Component) -> tuple[Any, str]:
    """An unfitted detector, and whether it reads `logits` or `features`."""
    if not find_spec("pytorch_ood"):
        raise OodloError(f"detector={settings.name} needs pytorch-ood. Install it with: pip install 'pytorch-ood>=0.4'")
    from pytorch_ood.api import FeaturesDetector, LogitsDetector

    create = bind(settings.target, settings.options, "detector", supplied=1)
    for kind, reads in ((LogitsDetector, "logits"), (FeaturesDetector, "features")):
        if isinstance(made := getattr(create, "func", None), type) and issubclass(made, kind):
            return create(None), reads
    raise OodloError(
        f"{settings.target} runs the network itself. Choose one of pytorch-ood's detectors that read logits or "
        "features: a subclass of its LogitsDetector or FeaturesDetector."
    )


class ExternalDetector:
    """One detector for each network, fitted on the training images of its classes. Their scores are averaged."""

    def __init__(self, settings: Component, cache: LogitCache) -> None:
        self._settings, self._cache, experiment = settings, cache, cache.experiment
        first, self._reads = new_external(settings)
        self.entries: list[Entry] = [CLEAN if self._reads == "logits" else FEATURES]
        self._classes = (
            experiment.kept if self._reads == "logits" else [*map(experiment.known, range(len(cache.members)))]
        )
        self._detectors = [new_external(settings)[0] for _ in self._classes]
        self._padding = [torch.empty(0) for _ in self._classes]
        if first.requires_fit:
            self._fit()

    def scores(self, images: ImageSet) -> np.ndarray:
        each_network = []
        for detector, inputs, padding in zip(self._detectors, self._inputs(images), self._padding, strict=True):
            predict = getattr(detector, f"predict_{self._reads}")
            chunks = [predict(torch.cat([chunk, padding]))[: len(chunk)] for chunk in inputs.split(_CHUNK)]
            each_network.append(torch.cat(chunks).detach().double())
        # In pytorch-ood a higher score means an outlier.
        return -torch.stack(each_network).mean(dim=0).numpy()

    def _fit(self) -> None:
        train, rows = self._cache.experiment.dataset.train, self._cache.experiment.split[0]
        self._cache.fill([train], self.entries)
        for index, (inputs, classes) in enumerate(zip(self._inputs(train), self._classes, strict=True)):
            own = rows[np.isin(train.targets[rows], classes)]
            labels = torch.from_numpy(np.searchsorted(classes, train.targets[own]))
            try:
                getattr(self._detectors[index], f"fit_{self._reads}")(inputs[own], labels)
            except (ValueError, AssertionError, IndexError) as error:
                raise OodloError(
                    f"{self._settings.target} cannot be fitted on {len(own)} images of {len(classes)} classes: "
                    f"{error}. Change its settings under 'detector'."
                ) from error
            if self._reads == "logits":
                # OpenMax measures the distance to a class only if some image of the batch is predicted as it. An
                # image's score would then depend on which set it is in, so every batch gets one image of each class.
                self._padding[index] = inputs[own][np.unique(inputs[own].argmax(dim=1).numpy(), return_index=True)[1]]

    def _inputs(self, images: ImageSet) -> Iterator[Tensor]:
        if self._reads == "features":
            return (stages[-1][:, :, 0] for stages in self._cache.features(images))
        heads = zip(self._cache.logits(images, CLEAN), self._classes, strict=True)
        return (logits[:, : len(classes)] for logits, classes in heads)
