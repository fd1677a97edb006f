"""Find and call what a config names under `_target_`, without Hydra."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from oodlo.errors import OodloError, suggestion
from oodlo.files import file_digest, json_digest


def locate(target: str, key: str) -> Callable[..., Any]:
    """The function or class at a dotted path. `key` is the config key that named it."""
    try:
        found = pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise OodloError(
            f"{key}._target_={target} cannot be imported: {error}. Correct the name, install its package, "
            "or put its module in the working folder or in --config-dir."
        ) from error
    if not callable(found):
        raise OodloError(f"{key}._target_={target} is not a function or a class. Name one that is.")
    return found


def bind(target: str, options: Mapping[str, Any], key: str, supplied: int = 0) -> Callable[..., Any]:
    """The target with its options filled in. The caller passes the first `supplied` arguments."""
    function = locate(target, key)
    signature = inspect.signature(function)
    if not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        settable = list(signature.parameters)[supplied:]
        for name in options:
            if name not in settable:
                raise OodloError(f"Unknown config key '{key}.{name}'. {suggestion(name, settable)}")
    try:
        signature.bind(*[None] * supplied, **options)
    except TypeError as error:
        raise OodloError(f"The settings under '{key}' do not fit {target}{signature}: {error}.") from error
    for name, value in options.items():
        if name in signature.parameters:
            _check_type(f"{key}.{name}", value, signature.parameters[name].annotation)
    return partial(function, **{name: build(value, f"{key}.{name}") for name, value in options.items()})


def build(value: Any, key: str) -> Any:
    """Plain data, with every mapping that has a `_target_` replaced by the object it describes."""
    if isinstance(value, list):
        return [build(item, key) for item in value]
    if isinstance(value, dict) and "_target_" in value:
        return bind(value["_target_"], {name: item for name, item in value.items() if name != "_target_"}, key)()
    return value


def _check_type(key: str, value: object, annotation: object) -> None:
    accepted: dict[object, tuple[tuple[type, ...], str]] = {
        int: ((int,), "a whole number"),
        float: ((int, float), "a number"),
        bool: ((bool,), "true or false"),
    }
    if isinstance(annotation, type) and annotation in accepted:
        types, wanted = accepted[annotation]
        if type(value) not in types:
            raise OodloError(f"{key} must be {wanted}, not {value!r}.")


@cache
def source_digest(target: str) -> str:
    """A digest of the file that defines a user's own target, or '' for one of ours."""
    module = target.rpartition(".")[0]
    if not module or target.startswith("oodlo."):
        return ""
    try:
        spec = find_spec(module)
    except (ImportError, ValueError):
        return ""
    return file_digest(Path(spec.origin)) if spec and spec.origin and spec.has_location else ""


@cache
def package_digest(*subpackages: str) -> str:
    """A digest of the source of some of oodlo's subpackages."""
    root = Path(__file__).parent
    return json_digest([file_digest(path) for name in subpackages for path in sorted((root / name).glob("*.py"))])
