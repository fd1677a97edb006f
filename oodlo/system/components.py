"""Typed settings that name a `_target_`, and how that is found and called, without Hydra."""

import inspect
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from oodlo.errors import OodloError, suggestion
from oodlo.system.files import expanded

Folder = Annotated[Path, AfterValidator(lambda path: expanded(path).absolute())]
Name = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    def plain(self, **options: Any) -> dict[str, Any]:
        """The section as JSON data, with the keys of a config."""
        return self.model_dump(mode="json", by_alias=True, **options)


class Component(Section):
    """A function or class. Keys that are not declared fields are its keyword arguments."""

    model_config = ConfigDict(extra="allow")

    name: Name = "custom"
    target: str = Field(alias="_target_")

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


def locate(target: str, key: str) -> Callable[..., Any]:
    """The function or class at a dotted path. `key` is the config key that named it."""
    try:
        function = pkgutil.resolve_name(target)
    except (ImportError, AttributeError, ValueError) as error:
        raise OodloError(
            f"{key}._target_={target} cannot be imported: {error}. Correct the name, install its package, "
            "or put its module in the working folder or in --config-dir."
        ) from error
    if not callable(function):
        raise OodloError(f"{key}._target_={target} is not a function or a class. Name one that is.")
    return function


def bind(
    target: str, options: Mapping[str, Any], key: str, supplied: int = 0, offered: Mapping[str, Any] | None = None
) -> Callable[..., Any]:
    """The target with its options filled in. The caller passes the first `supplied` arguments.

    Of the `offered` values, the target gets those that it has a parameter for, unless an option sets it.
    """
    function = offer(with_options(target, options, key, supplied), offered or {}, supplied)
    signature = inspect.signature(function.func)
    try:
        signature.bind(*[None] * supplied, **function.keywords)
    except TypeError as error:
        raise OodloError(f"The settings under '{key}' do not fit {target}{signature}: {error}.") from error
    return function


def with_options(target: str, options: Mapping[str, Any], key: str, supplied: int = 0) -> partial[Any]:
    """`bind` for a target whose other keyword arguments are not known yet."""
    function = locate(target, key)
    parameters = inspect.signature(function).parameters
    settable = list(parameters)[supplied:]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for name, value in options.items():
        if not takes_any and name not in settable:
            raise OodloError(f"Unknown config key '{key}.{name}'. {suggestion(name, settable)}")
        if name in parameters:
            _check_type(f"{key}.{name}", value, parameters[name].annotation)
    built = {name: build(value, f"{key}.{name}") for name, value in options.items()}
    return partial(function, **built)


def offer(function: Callable[..., Any], offered: Mapping[str, Any], supplied: int = 0) -> partial[Any]:
    """The function with those `offered` values that it has a parameter for, and no value of a `partial` yet."""
    bound = partial(function)
    settable = list(inspect.signature(bound.func).parameters)[supplied:]
    taken = {name: value for name, value in offered.items() if name in settable and name not in bound.keywords}
    return partial(bound, **taken)


def build(value: Any, key: str) -> Any:
    """Plain data, with every mapping that has a `_target_` replaced by the object it describes."""
    if isinstance(value, list):
        return [build(item, key) for item in value]
    if isinstance(value, dict) and "_target_" in value:
        return bind(value["_target_"], {name: item for name, item in value.items() if name != "_target_"}, key)()
    return value


def targets_in(content: Any) -> Iterator[str]:
    """Every `_target_` of plain data, at any depth: a component's options can name further objects."""
    if isinstance(content, dict):
        if "_target_" in content:
            yield str(content["_target_"])
        content = list(content.values())
    if isinstance(content, list):
        for item in content:
            yield from targets_in(item)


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


@contextmanager
def refusing(key: str) -> Iterator[None]:
    """Make what a constructor says against its arguments an error about the settings under `key`."""
    try:
        yield
    except OodloError:
        raise
    except (ValueError, TypeError) as error:
        raise OodloError(f"The settings under '{key}' are refused: {error}") from error


def flattened(nested: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of a nested config, under their dotted keys."""
    for key, value in nested.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def value_in(flat_config: Mapping[str, Any], key: str) -> Any:
    """The value of a dotted key. That of a group, such as `loss`, is the name of its choice."""
    return flat_config.get(f"{key}.name", flat_config.get(f"{key}.method", flat_config.get(key)))
