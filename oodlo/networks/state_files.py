"""Load weights that others have saved, without running code, and say exactly what does not fit."""

import hashlib
import pickle
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from oodlo.errors import OodloError

_WRAPPERS = ("state_dict", "model_state_dict", "model_state", "model", "net", "network")
_SHOWN = 5


def read_state(path: Path) -> dict[str, Tensor]:
    """A safetensors file, a state dict, or a checkpoint with one inside, as Lightning's and OpenOOD's are."""
    with path.open("rb") as file:
        is_safetensors = file.read(9)[8:] == b"{"
    try:
        content: Any = safetensors.torch.load_file(path) if is_safetensors else _without_code(path)
    except pickle.UnpicklingError as error:
        raise OodloError(
            f"{path} is damaged, or holds objects that cannot be loaded without running code. Where it was trained, "
            "save the weights alone: torch.save(network.state_dict(), FILE)."
        ) from error
    except Exception as error:  # A broken archive can raise nearly anything.
        raise OodloError(f"{path} cannot be read as weights: {error}. Copy it again.") from error
    state = _unwrapped(content)
    if not state:
        raise OodloError(f"{path} holds no state dict. Save one with torch.save(network.state_dict(), FILE).")
    return state


def _unwrapped(content: Any) -> dict[str, Tensor]:
    if not isinstance(content, Mapping):
        return {}
    inner = next((key for key in _WRAPPERS if isinstance(content.get(key), Mapping)), None)
    return (
        _unwrapped(content[inner])
        if inner
        else {key: each for key, each in content.items() if isinstance(each, Tensor)}
    )


def _without_code(path: Path) -> Any:
    with path.open("rb") as file:  # By name, torch would choose the format from the file's ending.
        return torch.load(file, map_location="cpu", weights_only=True)


def state_digest(state: Mapping[str, Tensor]) -> str:
    """The SHA-256 of some weights, whatever file they came in."""
    digest = hashlib.sha256()
    for name in sorted(name for name in state if not name.endswith("num_batches_tracked")):
        tensor = state[name].detach().cpu().contiguous()
        digest.update(repr((name, str(tensor.dtype), tuple(tensor.shape))).encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def load_fitting(
    network: nn.Module, state: Mapping[str, Tensor], title: str, rename: Callable[[str], str] | None = None
) -> None:
    """Load every tensor, or none. `rename` gives the network's own name for a key from elsewhere."""
    own = network.state_dict()
    state = {key.replace("_orig_mod.", ""): value for key, value in state.items()}  # From torch.compile.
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
        listing = "".join(f"\n  {fault}: {_some(names)}" for fault, names in faults.items() if names)
        raise OodloError(f"{title}.{listing}\nChoose the network, its options and the data that it was made with.")
    network.load_state_dict(own | {name: state[key] for name, key in keys.items()})


def _some(names: Collection[str]) -> str:
    return ", ".join(list(names)[:_SHOWN]) + (f", and {len(names) - _SHOWN} more." if len(names) > _SHOWN else ".")
