"""`Features` from a network that does not declare them, such as a user's or a library's.

One trial pass finds the modules to listen to, and gives each a permanent hook. The hook looks its listener up in a
context variable, so that every call, on whatever thread, hears only its own pass.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from oodlo.errors import OodloError, suggestion
from oodlo.networks.architecture import AUTO, OUTERMOST
from oodlo.networks.features import Features

_listener: ContextVar[Callable[["Call"], None] | None] = ContextVar("listener", default=None)


class Call(NamedTuple):
    module: nn.Module
    input: Any
    output: Any


def as_logits(output: Any, classes: int | None = None) -> Tensor:
    """(N, outputs), from what a network returns. One logit z for two `classes` becomes (−z/2, z/2), of equal odds."""
    logits = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", output)
    if isinstance(logits, tuple | list) and len(logits) == 1:
        logits = logits[0]
    if not (isinstance(logits, Tensor) and logits.ndim in (1, 2)):
        given = tuple(logits.shape) if isinstance(logits, Tensor) else f"a {type(output).__name__}"
        raise OodloError(
            f"The network gives {given}, and not logits of (N, classes). Have it return those alone, or as `.logits`, "
            "also in training if it has auxiliary heads. For an encoder, give its embeddings to oodlo.fit."
        )
    if logits.ndim == 1:
        logits = logits[:, None]
    return torch.cat([-logits / 2, logits / 2], dim=1) if classes == 2 and logits.shape[1] == 1 else logits


def gives_probabilities(network: nn.Module, example: Tensor) -> bool:
    """Whether its last operation is a sigmoid or a softmax, which its values alone cannot tell."""
    with torch.inference_mode(False), torch.enable_grad():
        node = as_logits(network(example.clone().requires_grad_().clone())).grad_fn
    while node and node.name().startswith(("View", "Squeeze", "Unsqueeze", "Reshape", "ToCopy")):
        node = node.next_functions[0][0]
    return bool(node and node.name().startswith(("Sigmoid", "Softmax")))


def trace(network: nn.Module, example: Tensor) -> list[Call]:
    """Every module's calls in the order in which they end. The last is the network's own."""
    calls: list[Call] = []

    def note(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
        calls.append(Call(module, next(iter(inputs), None), output))

    with ExitStack() as hooks, evaluating(network), torch.no_grad():
        for module in network.modules():
            if module is not network and not isinstance(module, torch.jit.ScriptModule):
                hooks.enter_context(module.register_forward_hook(note))
        note(network, (example,), network(example))
    return calls


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def example_images(channels: int, height: int, width: int) -> Tensor:
    """Two fixed images of noise in [0, 1]. On blank ones, the mean and the maximum of a map could not be told apart."""
    return torch.rand(2, channels, height, width, generator=torch.Generator().manual_seed(0))


@dataclass(frozen=True)
class Adapter:
    """Where a network's features pass, by the modules' names. So it also fits a copy of the network.

    Attributes:
        maps: a module, and whether the feature maps are its `input` or its `output`.
        last: the last layer with weights.
        gives_logits: whether that is a linear layer whose output is the network's.
        adds_penultimate: whether that layer's input is one more stage.
    """

    stages: tuple[str, ...]
    maps: tuple[str, str] | None
    last: str | None = None
    gives_logits: bool = False
    adds_penultimate: bool = False

    @property
    def features_in_words(self) -> str:
        if self.adds_penultimate:
            return f"the input of '{self.last}'"
        return f"the output of '{self.stages[-1]}', averaged over any positions" if self.stages else "nothing"

    @property
    def tapped(self) -> set[str]:
        """The names of the modules that it listens to."""
        names = [*self.stages, self.maps and self.maps[0], self.last]
        return {name for name in names if name is not None}

    def install(self, network: nn.Module) -> "Adapter":
        for module in map(network.get_submodule, self.tapped):
            if _tap not in module._forward_hooks.values():
                module.register_forward_hook(_tap)
        return self

    def final_layer(self, network: nn.Module) -> nn.Linear:
        layer = network.get_submodule(self.last or "")
        if not (self.gives_logits and isinstance(layer, nn.Linear)):
            raise OodloError(
                "This needs a network whose logits come straight from a torch.nn.Linear, and they do not. "
                "End the network with one, or choose a detector that needs only logits."
            )
        return layer

    def run(
        self,
        network: nn.Module,
        inputs: Tensor,
        features: Features | None,
        add_stage: Callable[[Features, Any], None] = Features.add_stage,
    ) -> Tensor:
        if features is None:
            return network(inputs)
        if torch.compiler.is_dynamo_compiling():  # Compiled hooks do nothing.
            return torch.compiler.disable(self.run)(network, inputs, features, add_stage)
        names = {network.get_submodule(name): name for name in self.tapped}

        def listen(call: Call) -> None:
            name = names.pop(call.module, None)  # Only a module's first call counts.
            if name in self.stages:
                add_stage(features, call.output)
            if self.maps and name == self.maps[0]:
                features.maps = getattr(call, self.maps[1])
            if self.gives_logits and name == self.last:
                features.penultimate = call.input
                if self.adds_penultimate:
                    add_stage(features, call.input)

        token = _listener.set(listen)
        try:
            return network(inputs)
        finally:
            _listener.reset(token)


def _tap(module: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
    if torch.compiler.is_dynamo_compiling():
        return
    if listen := _listener.get():
        listen(Call(module, next(iter(inputs), None), output))


def adapt_classifier(network: nn.Module, example: Tensor, feature_layer: str | None = None) -> Adapter:
    """For a network that ends in logits. Its stages are its parts, less the last to run.

    Args:
        feature_layer: a module to end the stages with, or `AUTO` to end them with the input of the final linear layer.
            With None, the parts are the direct children alone, and nothing is added.
    """
    calls = trace(network, example)
    names = module_names(network)
    called = {call.module for call in calls}
    is_outermost = feature_layer in (None, OUTERMOST)
    whole = network if is_outermost else _unwrapped(network, called)
    parts = set(_parts(whole, called) if feature_layer else network.children())
    outputs: dict[str, Tensor] = {}
    for call in calls:
        if call.module in parts and _is_batch(call.output):
            outputs.setdefault(names[call.module], call.output)
    stages = [name for name in tuple(outputs)[:-1] if is_outermost or not _is_flattened(outputs[name], calls)]
    adapter = Adapter(tuple(stages), None)
    weighted = [call for call in calls if next(call.module.parameters(recurse=False), None) is not None]
    if weighted and not isinstance(network, torch.jit.ScriptModule):
        last = weighted[-1]
        runs_once = sum(call.module is last.module for call in calls) == 1
        gives_logits = runs_once and _is_close(last.output, as_logits(calls[-1].output), 0)
        adapter = Adapter(adapter.stages, _find_maps(calls, last.input, names), names[last.module], gives_logits)
        has_features = gives_logits and isinstance(last.module, nn.Linear) and last.module is not network
        if feature_layer in (AUTO, OUTERMOST) and has_features:
            ends_in_them = adapter.stages and _is_close(last.input, _pooled(outputs[adapter.stages[-1]]), 1e-4)
            adapter = replace(adapter, adds_penultimate=not ends_in_them)
    if feature_layer not in (None, AUTO, OUTERMOST):
        adapter = replace(adapter, stages=_stages_up_to(str(feature_layer), adapter.stages, calls[:-1], names))
    return adapter.install(network)


def _unwrapped(network: nn.Module, called: set[nn.Module]) -> nn.Module:
    """The network inside its wrappers. A wrapper has one part with weights, which has parts of its own."""
    weighted = [part for part in _parts(network, called) if next(part.parameters(), None) is not None]
    if len(weighted) == 1 and next(_parts(weighted[0], called), None) is not None:
        return _unwrapped(weighted[0], called)
    return network


def _is_flattened(output: Tensor, calls: Sequence[Call]) -> bool:
    """Whether it is a feature map as one long vector, whose covariance would not fit in memory."""
    maps = (call.input for call in calls if _is_batch(call.input) and call.input.shape[2:].numel() > 1)
    return output.ndim == 2 and any(_is_close(output, each.flatten(1), 0) for each in maps)


def _parts(parent: nn.Module, called: set[nn.Module]) -> Iterator[nn.Module]:
    """The children that run. One that only holds others, as a ModuleList does, gives way to those."""
    for child in parent.children():
        if child in called:
            yield child
        else:
            yield from _parts(child, called)


def _pooled(output: Tensor) -> Tensor:
    """As a `Features` pools a stage."""
    if output.ndim == 2:
        return output
    return output.float().mean(dim=1) if output.ndim == 3 else output.float().flatten(2).mean(dim=2)


def _stages_up_to(
    layer: str, stages: Sequence[str], calls: Sequence[Call], names: Mapping[nn.Module, str]
) -> tuple[str, ...]:
    order = [names[call.module] for call in calls if _is_batch(call.output)]
    if layer not in order:
        raise OodloError(
            f"scoring.feature_layer={layer} is no module that gives a tensor. {suggestion(layer, set(order))}"
        )
    if order.count(layer) > 1:
        raise OodloError(f"scoring.feature_layer={layer} runs {order.count(layer)} times in a pass. Name another.")
    earlier = order[: order.index(layer)]
    return (*(name for name in stages if name in earlier), layer)


def adapt_body(network: nn.Module, example: Tensor, stages: Sequence[nn.Module]) -> tuple[Adapter, Tensor]:
    """For a network that ends in pooled features. It also returns those of the example."""
    calls = trace(network, example)
    names = module_names(network)
    pooled = calls[-1].output.flatten(1)
    return Adapter(tuple(names[stage] for stage in stages), _find_maps(calls, pooled, names)).install(network), pooled


def module_names(network: nn.Module) -> dict[nn.Module, str]:
    return {module: name for name, module in network.named_modules()}


def _find_maps(calls: Sequence[Call], pooled: Any, names: Mapping[nn.Module, str]) -> tuple[str, str] | None:
    counts = Counter(call.module for call in calls)
    for call in reversed(calls):
        for side in ("output", "input"):
            maps = getattr(call, side)
            is_spatial = _is_batch(maps) and maps.ndim == 4 and maps.shape[2:].numel() > 1
            if counts[call.module] == 1 and is_spatial and _is_close(pooled, maps.float().mean(dim=(2, 3)), 1e-4):
                return names[call.module], side
    return None


def _is_batch(value: object) -> bool:
    return isinstance(value, Tensor) and value.ndim >= 2


def _is_close(first: Any, second: Any, tolerance: float) -> bool:
    if not (_is_batch(first) and _is_batch(second) and first.shape == second.shape):
        return False
    return bool((first.float() - second.float()).norm() <= tolerance * first.float().norm())
