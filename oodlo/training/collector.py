"""Gather the losses and each image's result from the batches and devices of a Lightning loop, and log the metrics."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from oodlo.data.in_memory import as_item
from oodlo.data.roles import ID
from oodlo.errors import OodloError
from oodlo.metrics.definitions import ID_METRICS, OOD_METRICS, Metrics, id_figures, measure_sets
from oodlo.metrics.per_image import ImageResults
from oodlo.training.namespaces import LightningModule

# The columns of history.csv, which stay the same when a metric is added. A resumed member keeps its columns.
_PAPERS = ("fpr_at_95_tpr", "detection_error", "auroc", "aupr_in", "aupr_out", "fpr_at_95_tpr_ood_positive")
OF_TRAINING = Metrics({"accuracy": ID_METRICS["accuracy"]}, {key: OOD_METRICS[key] for key in _PAPERS})
_ID_NAME = re.compile(r"(?i)(id|in|ind|in.?dist\w*|known)([_ -](test|val))?|test|val(id(ation)?)?")


class SetScores(Metric):
    """A row for each image of one set: its exact score, its predicted class, its label and its confidence.

    NaN means unknown.
    """

    rows: list[Tensor]
    full_state_update = False

    def __init__(self) -> None:
        super().__init__()
        self.add_state("rows", default=[], dist_reduce_fx="cat")

    def update(
        self,
        scores: Tensor,
        classes: Tensor | None = None,
        labels: Tensor | None = None,
        confidences: Tensor | None = None,
        most: int | None = None,
    ) -> None:
        """Any rows beyond the `most` are passed over."""
        rows = torch.full((len(scores), 4), torch.nan, dtype=torch.float64, device=self.device)
        for column, values in enumerate((scores, classes, labels, confidences)):
            if values is not None:
                rows[:, column] = values.detach().to(self.device).double().flatten()
        self.rows.append(rows[:most])

    def compute(self) -> Tensor:
        return dim_zero_cat(self.rows).reshape(-1, 4)


class Collector:
    """For one loop, with one loader of in-distribution images and one for each OOD set.

    Args:
        ood_names: by default the keys of a mapping of loaders, or else `ood_1`, `ood_2` and so on.
    """

    def __init__(self, loaders: Any, module: LightningModule, ood_names: Sequence[str] | None = None) -> None:
        self._names = _set_names(loaders, ood_names)
        loaders = listed_loaders(loaders)
        # A member's predictions, and its datamodule's labels, count the classes that it keeps.
        self._label_classes = getattr(loaders[self._names.index(ID)], "label_classes", None)
        self._logit_classes = getattr(module, "logit_classes", self._label_classes)
        device = module.device
        # NCCL gathers only from GPUs, and Apple's GPUs have no float64.
        device = device if device.type == "cuda" else torch.device("cpu")
        self._sets = [SetScores().to(device) for _ in loaders]
        self._room = [_unpadded_length(loader) for loader in loaders]
        for each in self._sets:
            each.update(torch.empty(0))  # A device without images must still gather the same type.

    def add(
        self, loader: int, batch: Any, scores: Tensor, classes: Tensor | None, confidences: Tensor | None = None
    ) -> None:
        if scores.ndim != 1:
            raise OodloError(f"A step's scores must have the shape (N,), not {tuple(scores.shape)}.")
        room = self._room[loader]
        self._sets[loader].update(scores, classes, _labels_of(batch, len(scores)), confidences, room)
        if room is not None:
            self._room[loader] = max(0, room - len(scores))

    def images(self) -> dict[str, ImageResults]:
        """Each set's results, from all devices."""
        sets = {name: _image_results(each) for name, each in zip(self._names, self._sets, strict=True)}
        sets = {name: replace(own, classes=_as_classes(own.classes, self._logit_classes)) for name, own in sets.items()}
        inside = sets.pop(ID)
        labels = _as_classes(inside.labels, self._label_classes)
        if self._logit_classes and labels is not None and not np.isin(labels, self._logit_classes).all():
            raise OodloError(
                f"The in-distribution loader has the labels {np.setdiff1d(labels, self._logit_classes).tolist()}, and "
                f"this member keeps {list(self._logit_classes)}. Give it those, with the classes' own numbers."
            )
        return {ID: replace(inside, labels=labels), **sets}


def _as_classes(positions: np.ndarray | None, classes: Sequence[int] | None) -> np.ndarray | None:
    if positions is None or classes is None:
        return positions
    if len(positions) and positions.max() >= len(classes):
        raise OodloError(f"A step's classes must be the numbers of logits, from 0 to {len(classes) - 1}.")
    return np.array(classes)[positions]


def _set_names(loaders: Any, ood_names: Sequence[str] | None) -> list[str]:
    """One for each loader. Loaders with names go by those, and others by their position."""
    loaders = getattr(loaders, "iterables", loaders)
    count = len(listed_loaders(loaders))
    keys = list(map(str, loaders)) if isinstance(loaders, Mapping) else []
    if ood_names and set(ood_names) & set(keys):
        names = [key if key in ood_names else ID for key in keys]
    elif keys and not ood_names:
        marked = [key for key in keys if _ID_NAME.fullmatch(key)]
        inside = marked[0] if marked else keys[0]
        names = [ID if key == inside else key for key in keys]
    else:
        names = [ID, *(ood_names or (f"ood_{number}" for number in range(1, count)))]
    if not (len(set(names)) == len(names) == count and {ID, *(ood_names or ())} <= set(names)):
        raise wrong_loaders_error(count, ood_names or keys[1:])
    return names


def listed_loaders(loaders: Any) -> list[Any]:
    loaders = getattr(loaders, "iterables", loaders)  # Of a CombinedLoader.
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def wrong_loaders_error(count: int, names: Sequence[str]) -> OodloError:
    return OodloError(
        f"OOD evaluation got {count} loaders for the OOD sets {list(names)}. Pass the in-distribution "
        f"loader first, then one for each OOD set. The names must differ, and none may be '{ID}'."
    )


def images_of(batch: Any) -> Tensor:
    """Of a batch that is `(images, labels)`, or the images alone."""
    images = as_item(batch).image
    if not isinstance(images, Tensor) or not images.is_floating_point():
        raise OodloError(
            "OODEvaluation needs batches of float images, or (images, labels). "
            "For anything else, return {'scores': ..., 'classes': ...} from the step."
        )
    return images


def logged_metrics(
    images: Mapping[str, ImageResults], module: LightningModule, prefix: str, metrics: Metrics
) -> dict[str, Any]:
    """`accuracy`, `classification` and `ood`, as in results.json. They are logged as PREFIX/KEY and PREFIX/SET/KEY."""
    results = measure_sets(images[ID], {name: own for name, own in images.items() if name != ID}, metrics)
    logged = {f"{prefix}/{key}": value for key, value in id_figures(results).items()}
    for name, figures in results["ood"].items():
        logged |= {f"{prefix}/{name}/{key}": value for key, value in figures.items()}
    module.log_dict(logged, sync_dist=True)
    return results


def _labels_of(batch: Any, count: int) -> Tensor | None:
    labels = None
    with suppress(OodloError):  # A step that gives its own scores may take any batch.
        labels = as_item(batch).label
    return labels if isinstance(labels, Tensor) and labels.numel() == count else None


def _image_results(metric: SetScores) -> ImageResults:
    scores, classes, labels, confidences = metric.compute().cpu().numpy().reshape(-1, 4).T
    known = None if np.isnan(confidences).any() else confidences.copy()
    return ImageResults(scores.copy(), _whole_numbers(classes), _whole_numbers(labels), known)


def _whole_numbers(column: np.ndarray) -> np.ndarray | None:
    return None if np.isnan(column).any() else column.astype(np.int64)


def _unpadded_length(loader: Any) -> int | None:
    """How many of this device's images are real. A distributed sampler fills up with repeats at the end."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", getattr(loader, "sampler", None))
    if not isinstance(sampler, DistributedSampler):
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]


class Curves:
    """Reading a value makes the CPU wait for the GPU, so they are kept as tensors until `settle`."""

    def __init__(self) -> None:
        self._pending: dict[str, list[Tensor]] = {"loss": []}
        self._totals: dict[str, float] = {}
        self._counts: dict[str, int] = {}
        self.is_finite = True

    def add(self, terms: Mapping[str, Tensor]) -> None:
        for name, value in terms.items():
            self._pending.setdefault(name, []).append(value.detach())

    def settle(self) -> None:
        """A term may be NaN where it does not apply, such as the entropy of no OOD image. The loss may not."""
        for name, pending in self._pending.items():
            values = torch.stack(pending).tolist() if pending else []
            pending.clear()
            if name == "loss":
                self.is_finite &= all(map(math.isfinite, values))
            known = [value for value in values if not math.isnan(value)]
            self._totals[name] = self._totals.get(name, 0) + sum(known)
            self._counts[name] = self._counts.get(name, 0) + len(known)

    def means(self) -> dict[str, float]:
        self.settle()
        return {name: self._totals[name] / count for name, count in self._counts.items() if count}
