"""From overrides to typed settings, with one plain message for whatever is wrong with them."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from pydantic import BaseModel, ValidationError

from oodlo.cli.invocation import Invocation
from oodlo.cli.overrides import normalised
from oodlo.errors import OodloError, suggestion
from oodlo.settings import PathSettings, Settings

CONFIG_NAME = "config"
_LAUNCHER_PACKAGES = {"joblib": "hydra-joblib-launcher", "submitit": "hydra-submitit-launcher"}


class Composer:
    """Hydra, set up with the built-in configs and the user's."""

    def __init__(self, invocation: Invocation) -> None:
        self.overrides = [normalised(override, invocation.multirun) for override in invocation.overrides]
        search_path = create_config_search_path("pkg://oodlo.conf")
        own_modules = [Path.cwd()]
        if invocation.config_dir:
            folder = Path(invocation.config_dir).expanduser().absolute()
            _check_config_dir(folder)
            search_path.append("command-line", f"file://{folder}")
            own_modules.insert(0, folder)
        # At the end, so that a stray file in the working folder cannot stand in for a library.
        sys.path.extend(str(folder) for folder in own_modules if str(folder) not in sys.path)
        _apply_launcher_defaults()
        version.setbase("1.3")
        GlobalHydra.instance().clear()
        self.hydra = Hydra.create_main_hydra2("oodlo", search_path)

    def compose(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        with self.explaining(overrides):
            config = self.hydra.compose_config(CONFIG_NAME, list(overrides), mode)
        return config

    def settings(self, config: DictConfig | None = None) -> Settings:
        """The typed form of a config, by default of the command line's."""
        config = self.compose(self.overrides) if config is None else config
        HydraConfig.instance().set_config(config)  # For `${hydra:...}`.
        with self.explaining([]):
            values: Any = OmegaConf.to_container(
                OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]),
                resolve=True,
                throw_on_missing=True,
            )
        for group in ("data", "model", "loss", "detector"):
            if isinstance(values.get(group), dict) and (choice := config.hydra.runtime.choices.get(group)):
                values[group].setdefault("name", choice)
        try:
            return Settings.model_validate(values)
        except ValidationError as error:
            raise OodloError(_explain_values(error, values)) from error

    def paths(self) -> PathSettings:
        """The paths alone, for commands that are about the whole store. Swept keys may stay on the line."""
        config = self.compose(self.overrides, RunMode.MULTIRUN)
        HydraConfig.instance().set_config(config)
        with self.explaining([]):
            values = OmegaConf.to_container(config.paths, resolve=True)
        try:
            return PathSettings.model_validate(values)
        except ValidationError as error:
            raise OodloError(
                f"The paths {values} are not valid. Give a folder for data, runs and cache."
            ) from error

    @contextmanager
    def explaining(self, overrides: Sequence[str]) -> Iterator[None]:
        try:
            yield
        except MissingMandatoryValue as error:
            raise OodloError(f"{error.full_key} has no value. Give it one: {error.full_key}=...") from error
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise OodloError(self._explain(error, overrides)) from error
        except UnicodeDecodeError as error:
            raise OodloError(
                f"A config file is not in UTF-8 ({error}). Save the files in --config-dir as UTF-8."
            ) from error

    def _explain(self, error: Exception, overrides: Sequence[str]) -> str:
        text = str(error).partition("Config search path:")[0].strip()
        if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
            group, _, choice = error.missing_cfg_file.rpartition("/")
            if group == "hydra/launcher" and choice in ("joblib", "submitit_slurm", "submitit_local"):
                package = _LAUNCHER_PACKAGES[choice.partition("_")[0]]
                return f"hydra/launcher={choice} is not installed. Install it with: pip install {package}"
            return f"There is no {group}={choice}. {suggestion(choice, error.options)}"
        if isinstance(error, OverrideParseException):
            return f"Hydra cannot read the override {error.override}. Put quotes round its value, as in \"key='a b'\"."
        if unknown := re.match(r"Could not override '([^']+)'", text):
            return self._explain_key(unknown[1], overrides)
        if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", text):
            return f"{ambiguous[1].lstrip('+')} gives several values. Add -m to sweep over them, or write a list as [a,b]."
        if text.startswith("Sweep parameters"):
            return f"{text.splitlines()[0]} Add -m."
        cause = (
            f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ and str(error.__cause__) else ""
        )
        return f"The config cannot be composed. {text}{cause}"

    def _explain_key(self, key: str, overrides: Sequence[str]) -> str:
        loader = self.hydra.config_loader
        choices = [each for each in overrides if loader.get_group_options(each.partition("=")[0])]
        config = self.hydra.compose_config(CONFIG_NAME, choices, RunMode.MULTIRUN)
        node: Any = OmegaConf.to_container(config)
        *parents, name = key.split(".")
        for depth, parent in enumerate(parents):
            if not isinstance(node.get(parent), dict):
                parents, name = parents[:depth], parent
                break
            node = node[parent]
        known = [*node, *([] if parents else ["experiment", "hydra/launcher"])]
        prefix = "".join(f"{parent}." for parent in parents)
        needs = {"split.parts": " It needs split=explicit.", "split.groups": " It needs split=groups."}
        if key in needs:
            return f"Unknown config key '{key}'.{needs[key]}"
        return f"Unknown config key '{key}'. {suggestion(name, known, prefix)}"


def show_config(invocation: Invocation) -> None:
    composer = Composer(invocation)
    config = composer.compose(composer.overrides, RunMode.MULTIRUN if invocation.multirun else RunMode.RUN)
    keys = [
        str(key)
        for key in config
        if invocation.show == "all" or (key == "hydra") == (invocation.show == "hydra")
    ]
    HydraConfig.instance().set_config(config)
    with composer.explaining([]):
        print(OmegaConf.to_yaml(OmegaConf.masked_copy(config, keys), resolve=invocation.resolve), end="")


def _built_in_folder() -> Path:
    return Path(str(files("oodlo.conf").joinpath("config.yaml"))).parent


def _apply_launcher_defaults() -> None:
    """Change the plugins' registered configs, so that the usual names, and configs built on them, are ready to use."""
    store = ConfigStore.instance()
    for path in (_built_in_folder() / "launcher_defaults").glob("*.yaml"):
        if path.name in store.list("hydra/launcher"):
            plugin = store.load(f"hydra/launcher/{path.name}")
            node = OmegaConf.merge(plugin.node, OmegaConf.load(path))
            store.store(path.stem, node, group="hydra/launcher", provider=plugin.provider)


def _check_config_dir(folder: Path) -> None:
    if not folder.is_dir():
        raise OodloError(f"--config-dir {folder} is not a folder. Correct the path.")
    built_in = _built_in_folder()
    if folder.resolve() == built_in.resolve():
        return
    for path in sorted(built_in.rglob("*.yaml")):
        if (twin := folder / path.relative_to(built_in)).exists():
            raise OodloError(
                f"{twin} has the name of a built-in config, so Hydra would ignore it. Rename it."
            )


def _explain_values(error: ValidationError, values: dict[str, Any]) -> str:
    messages: dict[str, str] = {}
    for fault in error.errors():
        # Pydantic's location also names the branches of unions, which are no config keys.
        node: Any = values
        path: list[str] = []
        for step in fault["loc"]:
            if isinstance(node, dict) and (
                step in node or (fault["type"] == "missing" and step == fault["loc"][-1])
            ):
                node = node.get(step)
                path.append(str(step))
        key, reason = ".".join(path), fault["msg"].removeprefix("Value error, ")
        if fault["type"] == "extra_forbidden":
            message = f"Unknown config key '{key}'. {suggestion(path[-1], _field_names(path[:-1]), key.removesuffix(path[-1]))}"
        elif fault["type"] == "missing":
            message = f"The config lacks {key}. Add it."
        elif fault["type"] == "value_error" and isinstance(node, dict):
            message = reason
        elif key == "member":
            message = f"member={node} is not valid. Give a member's number, or all."
        else:
            message = f"{key}={node} is not valid: {reason.replace('Input should', 'it should', 1).rstrip('.')}{'' if reason.endswith('?') else '.'}"
        messages.setdefault(key, message)
    return " ".join(dict.fromkeys(messages.values()))


def _field_names(path: list[str]) -> list[str]:
    model: Any = Settings
    for step in path:
        model = model.model_fields[step].annotation
        if not (isinstance(model, type) and issubclass(model, BaseModel)):
            return []
    return list(model.model_fields)
