"""One plain message for whatever Hydra or the typed settings find wrong with a config."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import BaseModel, ValidationError

from oodlo.errors import OodloError, suggestion
from oodlo.runner.config.hydra_internals import (
    HydraApp,
    is_bad_group_choice,
    message_of,
    sweep_in_single_run,
    unknown_key,
)
from oodlo.runner.config.settings import Settings

_LAUNCHER_PACKAGES = {
    "joblib": "hydra-joblib-launcher",
    "submitit_local": "hydra-submitit-launcher",
    "submitit_slurm": "hydra-submitit-launcher",
}
_KEYS_OF_OTHER_CHOICES = {
    "split.parts": "split=explicit",
    "split.groups": "split=groups",
    "data.root": "data=folder",
    "trunk.frozen.hidden": "trunk=frozen",
    "logger.mode": "logger=wandb",
    "logger.group": "logger=wandb",
    "detector.features.weight": "detector=hybrid",
    "detector.features.knee": "detector=hybrid",
}


@contextmanager
def explaining(app: HydraApp, overrides: Sequence[str] = ()) -> Iterator[None]:
    try:
        yield
    except MissingMandatoryValue as error:
        raise OodloError(f"{error.full_key} has no value. Give it one: {error.full_key}=...") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise OodloError(_explain(error, app, overrides)) from error
    except UnicodeDecodeError as error:
        raise OodloError(f"A config file is not in UTF-8 ({error}). Save your configs as UTF-8.") from error
    except ValueError as error:
        if not is_bad_group_choice(error):
            raise
        raise OodloError(
            "A config group takes the name of a choice, not null or a number. For the default, leave it out."
        ) from error


def _explain(error: Exception, app: HydraApp, overrides: Sequence[str]) -> str:
    text = message_of(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and choice in _LAUNCHER_PACKAGES:
            return f"{group}={choice} is not installed. Install it with: pip install {_LAUNCHER_PACKAGES[choice]}"
        return f"There is no {group}={choice}. {suggestion(choice, error.options)}"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file == app.config_name:
        return f"There is no config named {app.config_name}. Give its folder with --config-dir, or correct the name."
    if isinstance(error, OverrideParseException) and not error.override.partition("=")[0].isascii():
        return (
            f"Hydra takes only ASCII in the name before the '=' of {error.override}. Write the key in a YAML file, "
            "or for an OOD set, give that name to a folder under ood/."
        )
    if isinstance(error, OverrideParseException):
        return f"Hydra cannot read the override {error.override}. Put quotes round its value, as in \"key='a b'\"."
    if unknown := unknown_key(error):
        return _explain_key(unknown, app, overrides)
    if ambiguous := sweep_in_single_run(error):
        return f"{ambiguous.lstrip('+')} gives several values. Add -m to sweep over them, or write a list as [a,b]."
    cause = str(error.__cause__ or "").partition("\n")[0]
    return f"The config cannot be composed. {text}{f': {cause}' if cause and cause not in text else ''}"


def _explain_key(key: str, app: HydraApp, overrides: Sequence[str]) -> str:
    if key in _KEYS_OF_OTHER_CHOICES:
        return f"Unknown config key '{key}'. It needs {_KEYS_OF_OTHER_CHOICES[key]}."
    if app.loader.get_group_options(key):
        return (
            f"This config has no choice of {key} to replace. To add one, write +{key}=CHOICE. To change the {key} of a "
            "stored run, use ensemble=NAME in place of --config-path."
        )
    choices = [each for each in overrides if app.loader.get_group_options(each.partition("=")[0])]
    node: Any = OmegaConf.to_container(app.compose(choices, RunMode.MULTIRUN))
    *parents, name = key.split(".")
    for depth, parent in enumerate(parents):
        if not isinstance(node.get(parent), dict):
            parents = parents[:depth]
            name = parent
            break
        node = node[parent]
    known = [*node, *([] if parents else ["experiment", "preset", "hydra/launcher"])]
    return f"Unknown config key '{key}'. {suggestion(name, known, ''.join(f'{parent}.' for parent in parents))}"


def explain_values(error: ValidationError, values: dict[str, Any]) -> str:
    messages: dict[str, str] = {}
    for fault in error.errors():
        # Pydantic's location also names the branches of unions, which are no config keys.
        node: Any = values
        path: list[str] = []
        for step in fault["loc"]:
            if isinstance(node, dict) and (step in node or (fault["type"] == "missing" and step == fault["loc"][-1])):
                node = node.get(step)
                path.append(str(step))
        key = ".".join(path)
        reason = fault["msg"].removeprefix("Value error, ")
        if key == "logger":
            message = "The logger is not valid. Choose one as in logger=wandb, and name a run with name=NAME."
        elif key == "experiment" and fault["type"] == "extra_forbidden":
            message = "The experiment's keys have landed under 'experiment'. Begin its file with: # @package _global_"
        elif fault["type"] == "extra_forbidden":
            hint = suggestion(path[-1], _field_names(path[:-1]), key.removesuffix(path[-1]))
            message = f"Unknown config key '{key}'. {hint}"
        elif fault["type"] == "missing":
            message = f"The config lacks {key}. Add it."
        elif fault["type"] == "value_error":
            message = reason if isinstance(node, dict) else f"{key}={node} is not valid: {reason}"
        elif node == "None":
            message = f"{key}=None is not valid. Hydra writes it as null. In a W&B sweep's command, use ${{args}}."
        elif key == "member":
            message = f"member={node} is not valid. Give a member's number, or all."
        else:
            message = f"{key}={node} is not valid: {reason.replace('Input should', 'it should', 1)}."
        messages.setdefault(key, message)
    return " ".join(dict.fromkeys(messages.values()))


def _field_names(path: list[str]) -> list[str]:
    model: Any = Settings
    for step in path:
        model = _first_section(model.model_fields[step].annotation) if step in model.model_fields else None
        if model is None:
            return []
    return list(model.model_fields)


def _first_section(annotation: Any) -> type[BaseModel] | None:
    if get_origin(annotation) in (Annotated, Union, UnionType):
        return next(filter(None, map(_first_section, get_args(annotation))), None)
    return annotation if isinstance(annotation, type) and issubclass(annotation, BaseModel) else None
