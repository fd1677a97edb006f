"""The adapter for those of pytorch-ood's detectors that run the network themselves."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from pytorch_ood.detector import MCD, NACUE, ODIN, GradNorm, GradUncertainty, Gram, MultiMahalanobis
from pytorch_ood.detector.nac import _LayerStats
from torch import Tensor, nn
from torch.nn.modules.dropout import _DropoutNd

from oodlo.detectors.base import BaseDetector, FitData, joined_state, listed_states
from oodlo.detectors.pytorch_ood import Float64
from oodlo.errors import OodloError, suggestion
from oodlo.features.outputs import NETWORKS, OutputKind, Outputs
from oodlo.networks.backbone import Backbone
from oodlo.networks.classifier import Member
from oodlo.system.components import bind, locate, with_options

OFFERED = (GradNorm, GradUncertainty, MCD, ODIN, Gram, MultiMahalanobis, NACUE)
State = dict[str, Tensor]


class PytorchOODOnNetworks(BaseDetector):
    """One of pytorch-ood's detectors for each head, on a copy of it as a whole network. The score is minus their mean.

    The gradient detectors take the last layer's weights, unless `parameters` is `all`. MC dropout has the same masks
    for every image, so that no score depends on the batch.

    Args:
        target: the dotted name of its class, whose docstring has the formula and the paper.
        layers: the names of the network's modules to read. By default, its stages.
        parameters: `last` or `all`.
        fit_images: fit on a sample of this many images.
        options: the detector's own arguments.
    """

    reads: Collection[OutputKind] = frozenset({NETWORKS})

    def __init__(
        self,
        target: str,
        layers: Sequence[str] | None = None,
        parameters: str = "last",
        fit_images: int | None = None,
        **options: Any,
    ) -> None:
        self._kind: Any = locate(target, "detector")
        with_options(target, options, "detector")  # So that a bad option shows before any training.
        if parameters not in ("last", "all"):
            raise OodloError(f"detector.parameters is last or all, not {parameters}.")
        self._bind = partial(bind, target, options, "detector")
        self._layers = layers
        self._parameters = parameters
        self._fit_images = fit_images
        self._states: list[State] = []

    def fit(self, data: FitData) -> None:
        if not issubclass(self._kind, Gram | MultiMahalanobis | NACUE):
            return
        training = data.training(self._fit_images, balanced=True)
        with _repeatable():
            self._states = [self._fitted(network, _Batches(training, network)) for network in _networks(training)]

    def score(self, outputs: Outputs) -> Tensor:
        scores = []
        for index, network in enumerate(_networks(outputs)):
            predict = None
            parts = []
            for batch in outputs.batches():
                with _repeatable():
                    images = batch.images().to(outputs.device, copy=True)
                    predict = predict or self._predictor(network, images, self._states[index] if self._states else {})
                    parts.append(predict(images).detach().cpu().double())
            scores.append(torch.cat(parts))
        return -torch.stack(scores).mean(dim=0)

    def state(self) -> State:
        return joined_state(dict(enumerate(self._states)))

    def load_state(self, state: Mapping[str, Tensor]) -> None:
        self._states = listed_states(state)

    def _new(self, network: "_Network", stages: list[nn.Module]) -> Any:
        offered: dict[str, Any] = {"model": network, "layers": stages, "feature_layers": stages}
        offered |= {"head": network, "num_classes": len(network.member.kept)}
        if issubclass(self._kind, MultiMahalanobis):
            offered["model"] = stages
        if issubclass(self._kind, GradNorm | GradUncertainty) and self._parameters == "last":
            (layer,) = network.member.final_layers()
            offered["param_filter"] = lambda name: network.get_parameter(name) is layer.weight
        detector = self._bind(offered=offered)()
        if isinstance(detector, Gram):  # It would take the network for a chain of its stages.
            detector._create_feature_list = partial(_logits_and_maps, network, stages)
        return detector

    def _fitted(self, network: "_Network", batches: "_Batches") -> State:
        stages = _stages(network, next(iter(batches))[0][:2], self._layers)
        detector = self._new(network, stages)
        if isinstance(detector, MultiMahalanobis):
            means, labels = zip(*((_means(network, stages, images), own) for images, own in batches), strict=True)
            with Float64():
                detector.fit_structured([torch.cat(each) for each in zip(*means, strict=True)], torch.cat(labels))
            return _numbered(mu=detector.mu, precision=detector.precision)
        detector.fit(batches)
        if isinstance(detector, NACUE):
            return _numbered(counts=[each.counts for each in detector._stats])
        lowest, highest = (
            [torch.stack(each) for each in ends] for ends in (detector.feature_min, detector.feature_max)
        )
        return _numbered(lowest=lowest, highest=highest, norm=[detector.layer_norm])

    def _predictor(self, network: "_Network", example: Tensor, state: State) -> Callable[[Tensor], Tensor]:
        stages = _stages(network, example[:2], self._layers) if state else []
        detector = self._new(network, stages)

        def stored(name: str) -> list[Tensor]:
            keys = (f"{name}.{at}" for at in range(len(stages)))
            return [state[key].to(example.device) for key in keys if key in state]

        if isinstance(detector, MultiMahalanobis):
            detector.mu = stored("mu")
            detector.precision = stored("precision")
            return lambda images: _in_float64(detector.predict_structured, _means(network, stages, images))
        if isinstance(detector, Gram):
            detector.feature_min = stored("lowest")
            detector.feature_max = stored("highest")
            (detector.layer_norm,) = stored("norm")
        if isinstance(detector, NACUE):
            detector._stats = list(map(_LayerStats, detector.m_bins, detector.o_star, stored("counts")))
            detector._fitted = True
        if isinstance(detector, MCD):
            _keep_dropping(network)
        return detector.predict


class _Network(nn.Module):
    """A member with the logits of its classes alone, through all of whose stages a gradient can flow."""

    def __init__(self, member: Member) -> None:
        super().__init__()
        self.member = member
        self.member.mean = None if member.mean is None else member.mean.requires_grad_()

    def forward(self, images: Tensor) -> Tensor:
        return self.member(images)[:, : len(self.member.kept)]


def _networks(outputs: Outputs) -> list[_Network]:
    return [_Network(cast(Member, member)).eval() for member in outputs.networks()]


@dataclass(frozen=True)
class _Batches:
    """Like a DataLoader of the images of a network's own classes, with the numbers of their logits."""

    outputs: Outputs
    network: _Network

    def __len__(self) -> int:
        return sum(1 for _ in self.outputs.batches())

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for batch in self.outputs.batches():
            rows, labels = (cast(Tensor, batch.labels)[:, None] == torch.tensor(self.network.member.kept)).nonzero().T
            if len(rows):
                yield batch.images()[rows].to(self.outputs.device), labels


@contextmanager
def _repeatable() -> Iterator[None]:
    """Gram and MC dropout draw random numbers, and the gradient detectors cannot work in inference mode."""
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.no_grad():
        torch.default_generator.manual_seed(0)
        yield


def _stages(network: _Network, example: Tensor, names: Sequence[str] | None) -> list[nn.Module]:
    own = network.member.network
    modules = dict(own.named_modules())
    for name in names or ():
        if name not in modules:
            raise OodloError(f"detector.layers has '{name}', which the network lacks. {suggestion(name, modules)}")
    if names:
        return [modules[name] for name in names]
    stages = list(own.children())
    if isinstance(own, Backbone):
        stages = [module for name, module in own.body.network.named_modules() if name in own.body.adapter.tapped]
    outputs = _run(network, stages, example)[1]
    vectors = [stage for stage in stages[:-1] if stage in outputs]
    if chosen := [stage for stage in stages if stage in outputs and outputs[stage].ndim > 2] or vectors:
        return chosen
    raise OodloError("The network has no stages before its last layer. Name some modules as detector.layers.")


def _run(network: nn.Module, stages: Sequence[nn.Module], images: Tensor) -> tuple[Tensor, dict[nn.Module, Tensor]]:
    outputs = {}

    def keep(stage: nn.Module, _inputs: object, output: object) -> None:
        if isinstance(output, Tensor):
            outputs[stage] = output.detach().clone()  # The next layer may work in place.

    with ExitStack() as hooks:
        for stage in stages:
            hooks.enter_context(stage.register_forward_hook(keep))
        return network(images), outputs


def _logits_and_maps(network: nn.Module, stages: Sequence[nn.Module], images: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Each stage as (N, channels, positions). Tokens come with their channels last."""
    logits, outputs = _run(network, stages, images)
    maps = [outputs[stage].mT if outputs[stage].ndim == 3 else outputs[stage] for stage in stages]
    return logits, [each.reshape(*each.shape[:2], -1) for each in maps]


def _means(network: nn.Module, stages: Sequence[nn.Module], images: Tensor) -> list[Tensor]:
    return [each.double().mean(dim=2) for each in _logits_and_maps(network, stages, images)[1]]


def _in_float64(function: Callable[[Any], Tensor], argument: Any) -> Tensor:
    with Float64():
        return function(argument)


def _numbered(**lists: Sequence[Tensor]) -> State:
    return {f"{name}.{at}": tensor.cpu() for name, tensors in lists.items() for at, tensor in enumerate(tensors)}


def _keep_dropping(network: nn.Module) -> None:
    layers = [each for each in network.modules() if isinstance(each, _DropoutNd) and each.p]
    if not layers:
        raise OodloError("MC dropout needs a network with dropout layers, such as model=wrn_28_10 or trunk=frozen.")
    for layer in layers:
        layer.train().forward = partial(_dropped_alike, layer.forward)
    network.training = True  # Or pytorch-ood would switch all the other layers too.


def _dropped_alike(dropout: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    return inputs * dropout(torch.ones(1, *inputs.shape[1:])).to(inputs)
