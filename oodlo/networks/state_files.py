"""Load weights that others have saved, without running code, and say exactly what does not fit."""

import hashlib
import pickle
import re
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from oodlo.errors import OodloError, some_of, suggestion

_WRAPPERS = ("state_dict", "model_state_dict", "model_state", "model", "net", "network")
# What a LightningModule keeps beside its network, such as the weights of the classes.
_OF_TRAINING = re.compile(r"\w*(criteri(on|a)|loss|metric|_acc)\w*\.|class_weights?$|pos_weight$")

_IN_A_BLOCK = re.compile(r"block(\d)\.layer\.(\d+)\.(\w+)")


class _Inert:
    """Stands in for every object in a checkpoint that is no tensor and no plain data, such as its settings."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def __setstate__(self, _: Any) -> None:
        pass


def read_state(path: Path, chosen: str | None = None) -> dict[str, Tensor]:
    return read_states(path, chosen)[0]


def read_states(path: Path, chosen: str | None) -> tuple[dict[str, Tensor], str, list[str]]:
    """The weights in a safetensors file, a state dict or a checkpoint, their name there, and the names of any others.

    `chosen` names an entry of the checkpoint, or the first part of some weights' names.
    """
    states = dict(_states(_content(path), ""))
    if not states:
        raise OodloError(f"{path} holds no state dict. Save one with torch.save(network.state_dict(), FILE).")
    usual = min(
        states, key=lambda name: [_WRAPPERS.index(part) if part in _WRAPPERS else 99 for part in name.split(".")]
    )
    name = chosen if chosen in states else usual
    state = {key: value for key, value in states[name].items() if not key.endswith("n_averaged")}
    if chosen is not None and chosen not in states:
        name = chosen
        prefixes = {key.partition(".")[0] for key in state}
        state = {key: value for key, value in state.items() if key.startswith(f"{chosen}.")}
        if not state:
            raise OodloError(f"{path} has no weights '{chosen}'. {suggestion(chosen, {*states, *prefixes} - {''})}")
    return state, name, [other for other in states if other != name and len(states[other]) > len(state) / 2]


def _content(path: Path) -> Any:
    with path.open("rb") as file:  # By name, torch would choose the format from the file's ending.
        is_safetensors = file.read(9)[8:] == b"{"
        objects = []
        try:
            if is_safetensors:
                return safetensors.torch.load_file(path)
            if zipfile.is_zipfile(path):
                objects = torch.serialization.get_unsafe_globals_in_checkpoint(path)
            file.seek(0)
            with torch.serialization.safe_globals([(_stand_in(name), name) for name in objects]):
                return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise OodloError(
                f"{path} holds objects that cannot be loaded without running code: {', '.join(objects) or 'some'}. "
                "Where it was trained, save the weights alone: torch.save(network.state_dict(), FILE)."
            ) from error
        except Exception as error:  # A broken archive can raise nearly anything.
            raise OodloError(f"{path} cannot be read as weights: {error}. Copy it again.") from error


def _stand_in(name: str) -> type:
    """torch adds items only to a real dictionary."""
    members: dict[str, Any] = {"__new__": lambda *_: OrderedDict()} if name.lower().endswith("dict") else {}
    return type("Inert", (_Inert,), members)


def _states(content: Any, name: str) -> Iterator[tuple[str, dict[str, Tensor]]]:
    """Every mapping of names to tensors at any depth, but for those of an optimiser and the like."""
    if not isinstance(content, Mapping):
        return
    tensors = {key: value for key, value in content.items() if isinstance(key, str) and isinstance(value, Tensor)}
    if tensors and not any(isinstance(content.get(key), Mapping) for key in _WRAPPERS):
        yield name, tensors
        return
    for key, value in content.items():
        if isinstance(key, str) and not re.search("optim|sched|callback|loops|rng", key):
            yield from _states(value, f"{name}.{key}".lstrip("."))


def state_digest(state: Mapping[str, Tensor]) -> str:
    """The SHA-256 of some weights, whatever file they came in."""
    digest = hashlib.sha256()
    for name in sorted(name for name in state if not name.endswith("num_batches_tracked")):
        tensor = state[name].detach().cpu().contiguous()
        digest.update(repr((name, str(tensor.dtype), tuple(tensor.shape))).encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def load_fitting(
    network: nn.Module, states: Iterable[Mapping[str, Tensor]], title: str, rename: Callable[[str], str] | None = None
) -> None:
    """Load every tensor of the first state that fits. `rename` gives the network's own name for a foreign key."""
    errors = []
    for state in states:
        try:
            return _load_whole(network, state, title, rename)
        except OodloError as error:
            errors.append(error)
    raise errors[0]


def _load_whole(
    network: nn.Module, state: Mapping[str, Tensor], title: str, rename: Callable[[str], str] | None
) -> None:
    own = network.state_dict()
    state = {key.replace("_orig_mod.", ""): value for key, value in state.items()}  # From torch.compile.
    state = {key: value for key, value in state.items() if key in own or not _OF_TRAINING.match(key)}
    # DDP and LightningModules put `module.` or the like before every key.
    prefixes = {"", *(key[: at + 1] for key in state for at, letter in enumerate(key) if letter == ".")}
    readings = [
        {change(key.removeprefix(prefix)): key for key in state}
        for prefix in sorted(prefixes, key=len)
        if 2 * sum(key.startswith(prefix) for key in state) > len(state)
        for change in (str, rename or str)
    ]
    keys = max(readings, key=lambda names: len(names.keys() & own.keys()))
    faults = {
        "It lacks": [name for name in own if name not in keys and not name.endswith("num_batches_tracked")],
        "The network has no place for": [key for name, key in keys.items() if name not in own],
        "These have other shapes": [
            f"{key} is {tuple(state[key].shape)} and not {tuple(own[name].shape)}"
            for name, key in keys.items()
            if name in own and state[key].shape != own[name].shape
        ],
    }
    if any(faults.values()):
        listing = "".join(f"\n  {fault}: {some_of(names, most=5)}." for fault, names in faults.items() if names)
        remedy = "Choose the network, its options and the data that it was made with."
        if _pairs_by_order(own, state):
            remedy = (
                "Its tensors have the network's shapes, in the same order. If it is the same architecture under other "
                "names, add checkpoint.by_order=true, and check the accuracy."
            )
        elif not faults["It lacks"] and faults["The network has no place for"]:
            remedy += " If a checkpoint holds several networks, name one's prefix as checkpoint.weights."
        raise OodloError(f"{title}.{listing}\n{remedy}")
    network.load_state_dict(own | {name: state[key] for name, key in keys.items()})


def renamed_by_order(network: nn.Module, state: Mapping[str, Tensor], title: str) -> dict[str, Tensor]:
    """A state's tensors under the names of the network's, one by one."""
    pairs = _pairs_by_order(network.state_dict(), state)
    if not pairs:
        raise OodloError(
            f"{title}: its tensors do not have the network's shapes in the network's order. A safetensors file has "
            "lost its order. Leave checkpoint.by_order out to see how they differ."
        )
    return {name: state[key] for name, key in pairs}


def _pairs_by_order(own: Mapping[str, Tensor], state: Mapping[str, Tensor]) -> list[tuple[str, str]]:
    """None are found unless all agree in their shape, and in their kind, such as `bias`."""

    def described(tensors: Mapping[str, Tensor]) -> dict[str, object]:
        kept = {name: each for name, each in tensors.items() if not name.endswith("num_batches_tracked")}
        return {name: (name.rpartition(".")[2], each.shape) for name, each in kept.items()}

    ours = described(own)
    theirs = described(state)
    return list(zip(ours, theirs, strict=True)) if list(ours.values()) == list(theirs.values()) else []


def renamed(key: str, modules: Mapping[str, str], in_block: Mapping[str, str]) -> str:
    """`modules` has our name for each of theirs, and `in_block` a template of `{block}` and `{layer}` for each part."""
    module, _, tensor = key.rpartition(".")
    match = _IN_A_BLOCK.fullmatch(module)
    if match and match[3] in in_block:
        return f"{in_block[match[3]].format(block=match[1], layer=match[2])}.{tensor}"
    return f"{modules[module]}.{tensor}" if module in modules else key
