"""The weights that a network starts from: what they are, and what input they expect."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from oodlo.config.components import bind, locate
from oodlo.config.network import Inputs
from oodlo.config.sections import Component, Section
from oodlo.data.datasets.download import MissingDataError
from oodlo.errors import DamagedFileError, OodloError
from oodlo.files import expanded, file_digest, json_digest, read_json, write_json

_FORMAT = 1
_OURS = ("weights", "size", "crop_fraction")  # Keys of a backbone's YAML file that are not its class's.


class Pretraining(Section):
    """`sha256` is a digest of the tensors, or None where a backbone starts from random weights."""

    inputs: Inputs
    sha256: str | None


def find_pretraining(model: Component, records: Path, may_download: bool, may_write: bool) -> Pretraining | None:
    """None for a network that is no `Backbone`. The model's `size` and `crop_fraction` replace the weights' own."""
    if "weights" not in model.options or not (found := _recorded(model, records, may_download, may_write)):
        return None
    crop = model.options.get("crop_fraction")
    if not (crop is None or (isinstance(crop, int | float) and 0 < crop <= 1)):
        raise OodloError(f"model.crop_fraction must be more than 0 and at most 1, not {crop}.")
    changes = {
        "size": _sides(model.options.get("size") or found.inputs.size),
        "crop_fraction": float(crop or found.inputs.crop_fraction),
    }
    return found.model_copy(update={"inputs": found.inputs.model_copy(update=changes)})


def _sides(size: Any) -> tuple[int, ...]:
    sides = tuple(size) if isinstance(size, list | tuple) else (size, size)
    if len(sides) != 2 or not all(type(side) is int and side > 0 for side in sides):
        raise OodloError(f"model.size must be a side or [height,width], not {size}.")
    return sides


def _recorded(model: Component, records: Path, may_download: bool, may_write: bool) -> Pretraining | None:
    """The answer is kept under `records`. So a finished ensemble is found again without its weights' source, and
    `default` keeps its meaning in a run store when a library changes it.
    """
    source = _file(model)
    key = json_digest(
        [model.target, _class_options(model), file_digest(source) if source else model.options["weights"]]
    )
    path = records / f"{key[:16]}.json"
    with suppress(FileNotFoundError, DamagedFileError):
        return Pretraining.model_validate(read_json(path, _FORMAT)["pretraining"])
    if not hasattr(locate(model.target, "model"), "default_weights"):
        return None
    from oodlo.networks.state_files import state_digest

    inputs = bind(f"{model.target}.inputs", _class_options(model), "model")()
    state = None if model.options["weights"] is None else _read(model, may_download)
    found = Pretraining(inputs=inputs, sha256=None if state is None else state_digest(state))
    if may_write:
        with suppress(PermissionError):
            write_json(path, {"format": _FORMAT, "model": model.plain(), "pretraining": found.plain()})
    return found


def pretrained_state(model: Component, pretraining: Pretraining, may_download: bool) -> Mapping[str, Any]:
    from oodlo.networks.state_files import state_digest

    state = _read(model, may_download)
    if state_digest(state) != pretraining.sha256:
        raise OodloError(
            f"The weights of model={model.name} are no longer those that this run store has used. Name the earlier "
            "ones in model.architecture or model.weights. To go on with the new ones, delete weights/ under paths.runs."
        )
    return state


def built_as(model: Component, pretraining: Pretraining, asked_size: Any) -> Component:
    """The model with all that it takes to build it, and no word of where its weights came from."""
    sides = list(_sides(model.options.get("size") or asked_size or pretraining.inputs.size))
    options = _class_options(model) | {"size": sides, "interpolation": pretraining.inputs.interpolation}
    return Component(name=model.name, _target_=model.target, **options)


def _class_options(model: Component) -> dict[str, Any]:
    return {name: value for name, value in model.options.items() if name not in _OURS}


def _file(model: Component) -> Path | None:
    weights = model.options["weights"]
    is_named = isinstance(weights, str) and weights != "default"
    return expanded(weights) if is_named and expanded(weights).is_file() else None


def _read(model: Component, may_download: bool) -> Mapping[str, Any]:
    from oodlo.networks.state_files import read_state

    if path := _file(model):
        return read_state(path)
    if model.options["weights"] != "default":
        raise OodloError(f"model.weights={model.options['weights']} is not a file. Give a file, default or null.")
    name = model.options.get("architecture", model.name)
    remedy = "Download them where there is a network, and give model.weights=FILE."
    try:
        state = bind(f"{model.target}.default_weights", _class_options(model), "model", supplied=1)(may_download)
    except OodloError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise MissingDataError(f"The weights of {name} cannot be downloaded: {error}\n{remedy}") from error
    if state is None:
        raise MissingDataError(f"The weights of {name} are not here, and downloads are off. {remedy}")
    return state
