"""The one adapter for pytorch-ood's detectors that read logits, features or feature maps."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from pytorch_ood.api import FeatureMapsDetector, FeaturesDetector, LogitsDetector
from pytorch_ood.detector import NCI, RMD, Mahalanobis, fDBD
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from oodlo.detectors.base import BaseDetector, FitData, joined_state, listed_states
from oodlo.errors import OodloError
from oodlo.features.outputs import FEATURE_MAPS, FEATURES, PENULTIMATE, OutputKind, Outputs, layer_matrix, linear_layer
from oodlo.system.components import bind, locate
from oodlo.system.compute import in_chunks

_KINDS = {LogitsDetector: "logits", FeaturesDetector: "features", FeatureMapsDetector: "feature_maps"}
_FIT_IMAGES_FOR_MAPS = 2000  # A map can be a hundred times the size of its mean.
_CHUNK = 100
_CHUNK_VALUES = 1 << 25  # DICE holds images × classes × features at once.
_PRECISION = "precision"  # A bundle without it was fitted and calibrated in float32, and must go on so.
_FACTORIES = (torch.zeros, torch.ones, torch.empty, torch.eye)
_STORABLE = (Tensor, bool, int, float)


class Float64(TorchFunctionMode):
    """pytorch-ood casts to float32, in which the inverse of a nearly singular covariance is rounding noise.

    Unlike torch's default dtype, a mode holds for one thread only.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.float:
            return args[0].double()
        makes_floats = func in _FACTORIES or (func is torch.tensor and isinstance(args[0], float))
        defaults = {"dtype": torch.float64} if makes_floats else {}
        return func(*args, **defaults | (kwargs or {}))


class PytorchOOD(BaseDetector):
    """One of pytorch-ood's detectors for each head, fitted on the training images of its classes.

    The score is minus their mean, as in pytorch-ood a higher score means an outlier. Detectors of features alone
    need no head, so they are one for each network.

    Args:
        options: the detector's arguments. `head`, `w` and `b` are filled in from each head's final layer.
        fit_images: fit on a sample of this many images.
        pooled: give a detector of feature maps their mean over space, as a 1×1 map.
        unit_length: normalise the features first, for a detector that reads nothing else.
        fit_on: the `training` images, or all the `held_out` ones.
        target: the dotted name of its class, whose docstring has the formula and the paper.
    """

    def __init__(
        self,
        target: str,
        fit_images: int | None = None,
        pooled: bool = False,
        unit_length: bool = False,
        fit_on: str = "training",
        **options: Any,
    ) -> None:
        made: Any = locate(target, "detector")
        kinds = [name for kind, name in _KINDS.items() if issubclass(made, kind)]
        if not kinds:
            raise OodloError(
                f"{target} runs the network in a way that oodlo cannot supply. Wrap it in an oodlo.BaseDetector, "
                "which has outputs.images() and outputs.networks()."
            )
        if fit_on not in ("training", "held_out"):
            raise OodloError(f"detector.fit_on is training or held_out, not {fit_on}.")
        self._fits_on_held_out = fit_on == "held_out"
        self._target = target
        self._options = options
        self._kind = kinds[0]
        self._needs_fit = made.requires_fit
        self._needs_layer = {"head", "w"} & set(inspect.signature(made).parameters)
        if self._kind == "feature_maps" and not pooled:
            self.reads = [FEATURE_MAPS]
            self._fit_images = fit_images or _FIT_IMAGES_FOR_MAPS
        else:
            features: OutputKind = PENULTIMATE if self._needs_layer else FEATURES
            self.reads = [] if self._kind == "logits" else [features]
            self._fit_images = fit_images  # type: ignore[assignment]
        if unit_length and FEATURES not in self.reads:
            raise OodloError(f"{target} reads more than the features, so leave detector.unit_length out.")
        self._unit_length = unit_length
        # Feature maps are large, and their detectors only clip and prune them.
        self._dtype = torch.float32 if self._kind == "feature_maps" else torch.float64
        self._new({"layer": torch.eye(2, 3)})  # So that a bad option shows before any training.
        self._detectors: list[Any] = []
        self._states: list[dict[str, Tensor]] = []

    def fit(self, data: FitData) -> None:
        training = data.held_out() if self._fits_on_held_out else data.training(self._fit_images)
        groups = training.known if FEATURES in self.reads else training.kept
        layers = training.final_layers() if self._needs_layer else []
        self._states = [{"layer": layer_matrix(layer)} for layer in layers] or [{} for _ in groups]
        self._detectors = list(map(self._new, self._states))
        if not self._needs_fit:
            return
        assert training.labels is not None
        for detector, state, inputs, classes in zip(
            self._detectors, self._states, self._inputs(training), groups, strict=True
        ):
            rows = torch.isin(training.labels, torch.tensor(classes))
            order = torch.tensor(classes).sort()
            labels = order.indices[torch.searchsorted(order.values, training.labels[rows])]
            own = inputs[rows]
            before = dict(vars(detector))
            self._fit(detector, own, labels)
            learnt = {
                name: value.detach() if isinstance(value, Tensor) else value
                for name, value in vars(detector).items()
                if isinstance(value, Tensor) or value is not before.get(name)
            }
            if _is_plain(detector) and all(isinstance(value, _STORABLE) for value in learnt.values()):
                state |= {_key(name, value): torch.as_tensor(np.asarray(value)) for name, value in learnt.items()}
            else:  # What it learnt is no tensor, so a bundle keeps what it learnt from.
                state |= {"inputs": own, "labels": labels}
            if self._kind == "logits":
                # OpenMax measures the distance to a class only if some image of the batch is predicted as it. An
                # image's score would then depend on which set it is in, so every batch gets one image of each class.
                state["padding"] = own[np.unique(own.argmax(dim=1).numpy(), return_index=True)[1]]

    def score(self, outputs: Outputs) -> Tensor:
        each = []
        for index, inputs in enumerate(self._inputs(outputs)):
            # A detector with nothing to learn has no state to count the heads by.
            detector, state = (self._detectors[index], self._states[index]) if self._states else (self._new({}), {})
            predict = partial(self._predict, detector, state.get("padding"))
            chunk = min(_CHUNK, max(1, _CHUNK_VALUES // state["layer"].numel())) if "layer" in state else None
            each.append(in_chunks(predict, inputs, chunk) if chunk else predict(inputs))
        return -torch.stack(each).mean(dim=0)

    def _predict(self, detector: Any, padding: Tensor | None, inputs: Tensor) -> Tensor:
        predict = getattr(detector, f"predict_{self._kind}")
        if type(detector) in (Mahalanobis, RMD) and self._dtype == torch.float64:
            predict = partial(_mahalanobis, detector)
        elif type(detector) is NCI and self._dtype == torch.float64:
            predict = partial(_nci, detector)
        with self._precision():
            scores = predict((inputs if padding is None else torch.cat([inputs, padding])).to(self._dtype))
        return scores[: inputs.shape[0]].double()

    def _precision(self) -> AbstractContextManager[Any]:
        return Float64() if self._dtype == torch.float64 else nullcontext()

    def state(self) -> dict[str, Tensor]:
        return joined_state(dict(enumerate(self._states))) | {_PRECISION: torch.zeros(1, dtype=self._dtype)}

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        self._dtype = state[_PRECISION].dtype if _PRECISION in state else torch.float32
        self._states = listed_states({key: value for key, value in state.items() if key != _PRECISION})
        self._detectors = list(map(self._new, self._states))
        for detector, own in zip(self._detectors, self._states, strict=True):
            if "inputs" in own:
                self._fit(detector, own["inputs"], own["labels"])
            for key, value in own.items():
                form, _, name = key.partition(":")
                if name:
                    vars(detector)[name] = value if form == "tensor" else value.item()

    def _new(self, state: Mapping[str, Tensor]) -> Any:
        offered: dict[str, Any] = {}
        if "layer" in state:
            layer = linear_layer(state["layer"].to(self._dtype))
            pooling = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), layer)
            offered = {"head": pooling if self._kind == "feature_maps" else layer, "w": layer.weight, "b": layer.bias}
            offered["d"] = layer.in_features // 2  # The size of ViM's principal space.
        options = {name: value for name, value in self._options.items() if value is not None or name not in offered}
        create = bind(self._target, options, "detector", supplied=1, offered=offered)
        try:
            with self._precision():
                detector = create(None)
        except (ValueError, AssertionError, TypeError) as error:
            raise OodloError(f"{self._target} refuses the settings under 'detector': {error!r}.") from error
        if isinstance(detector, fDBD):  # Its own way holds classes × classes × features at once: 16 GB for ImageNet.
            distances = torch.cdist(layer.weight, layer.weight).fill_diagonal_(1)
            detector._precompute_denom_matrix = lambda: vars(detector).update(_denom_matrix=distances)
        return detector

    def _fit(self, detector: Any, inputs: Tensor, labels: Tensor) -> None:
        # ViM would give NaN, or choose another `d` than the one that is on record.
        if (self._options.get("d") or 0) >= inputs.shape[1]:
            raise OodloError(f"detector.d must be less than the network's {inputs.shape[1]} features. Try half.")
        if (self._options.get("k") or 0) > len(inputs):
            raise OodloError(
                f"detector.k={self._options['k']} is more than the {len(inputs)} training images. Lower it."
            )
        try:
            with self._precision():
                getattr(detector, f"fit_{self._kind}")(inputs.to(self._dtype), labels)
        except (ValueError, AssertionError, IndexError, KeyError, RuntimeError) as error:
            raise OodloError(
                f"{self._target} cannot be fitted on {len(inputs)} images of {len(labels.unique())} classes: "
                f"{error}. Change its settings under 'detector', or train for longer."
            ) from error

    def _inputs(self, outputs: Outputs) -> Iterator[Tensor]:
        if self._kind == "logits":
            return (logits[:, : len(kept)] for logits, kept in zip(outputs.logits(), outputs.kept, strict=True))
        if FEATURES in self.reads:
            pooled = (stages[-1][:, :, 0] for stages in outputs.features())
            return map(nn.functional.normalize, pooled) if self._unit_length else pooled
        if FEATURE_MAPS in self.reads:
            return outputs.feature_maps()
        return (each if self._kind == "features" else each[..., None, None] for each in outputs.penultimate())


def _mahalanobis(detector: Any, points: Tensor) -> Tensor:
    """pytorch-ood's score. Its own loop measures the distance to every class, which for a thousand would take days."""

    def squared(offsets: Tensor, precision: Tensor) -> Tensor:
        return (offsets @ precision * offsets).sum(dim=1)

    centre = detector.mu.mean(dim=0)
    means = detector.mu - centre
    nearest = (squared(means, detector.precision) - 2 * (points - centre) @ detector.precision @ means.T).argmin(dim=1)
    distances = squared(points - detector.mu[nearest], detector.precision)
    if isinstance(detector, RMD):
        return distances - squared(points - detector.background_mu, detector.background_precision)
    return distances / 2


def _nci(detector: Any, points: Tensor) -> Tensor:
    """pytorch-ood's score. Its own code reads the weights in a way that cannot be traced for ONNX."""
    centred = nn.functional.normalize(points - detector.global_mean)
    weights = detector.head.weight[detector.head(points).argmax(dim=1)]
    return -(centred * weights).sum(dim=1) - max(detector.alpha, 0) * points.abs().sum(dim=1)


def _key(name: str, value: object) -> str:
    return f"{'tensor' if isinstance(value, Tensor) else 'number'}:{name}"


def _is_plain(detector: Any) -> bool:
    """Whether it has no part that `fit` could change in place, such as a scikit-learn estimator."""
    return all(
        value is None or isinstance(value, (*_STORABLE, str, torch.device, nn.Module)) or inspect.isroutine(value)
        for value in vars(detector).values()
    )
