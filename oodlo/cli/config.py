"""From overrides to typed settings."""

import logging
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from pydantic import ValidationError

from oodlo.cli.explain import CONFIG_NAME, explain_values, explaining
from oodlo.cli.invocation import Invocation
from oodlo.cli.overrides import normalised
from oodlo.errors import OodloError
from oodlo.files import expanded
from oodlo.sections import Section
from oodlo.settings import Settings

log = logging.getLogger(__name__)

S = TypeVar("S", bound=Section)


class Composer:
    """Hydra, set up with the built-in configs and the user's."""

    def __init__(self, invocation: Invocation) -> None:
        self.overrides = [normalised(override, invocation.multirun) for override in invocation.overrides]
        search_path = create_config_search_path("pkg://oodlo.conf")
        own_modules = [Path.cwd()]
        if invocation.config_dir:
            folder = expanded(invocation.config_dir).absolute()
            _check_config_dir(folder)
            # Ahead of ours, so that a built-in config that a later release adds cannot replace a user's.
            search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="main"))
            own_modules.insert(0, folder)
        # At the end, so that a stray file in the working folder cannot stand in for a library.
        sys.path.extend(str(folder) for folder in own_modules if str(folder) not in sys.path)
        _apply_launcher_defaults()
        version.setbase("1.3")
        GlobalHydra.instance().clear()
        self.hydra = Hydra.create_main_hydra2("oodlo", search_path)

    def compose(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        with self.explaining(overrides):
            return self.hydra.compose_config(CONFIG_NAME, list(overrides), mode)

    def settings(self, config: DictConfig | None = None) -> Settings:
        """The typed form of a config, by default of the command line's."""
        config = self.compose(self.overrides) if config is None else config
        HydraConfig.instance().set_config(config)  # For `${hydra:...}`.
        with self.explaining():
            values: Any = OmegaConf.to_container(
                OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]),
                resolve=True,
                throw_on_missing=True,
            )
        for group in ("data", "model", "loss", "detector"):
            if isinstance(values.get(group), dict) and (choice := config.hydra.runtime.choices.get(group)):
                values[group].setdefault("name", choice)
        factor = values.pop("epoch_factor", 1)
        if type(factor) is not int or factor < 1:
            raise OodloError(f"epoch_factor={factor} is not valid. Give a whole number, 1 or more.")
        if isinstance(values.get("trainer"), dict) and type(values["trainer"].get("max_epochs")) is int:
            values["trainer"]["max_epochs"] *= factor  # Here, so that every record has the epochs that were trained.
        try:
            return Settings.model_validate(values)
        except ValidationError as error:
            raise OodloError(explain_values(error, values)) from error

    def section(self, key: str, kind: type[S]) -> S:
        """One section alone, for commands that are about the whole store. Swept keys may stay on the line."""
        config = self.compose(self.overrides, RunMode.MULTIRUN)
        HydraConfig.instance().set_config(config)
        with self.explaining():
            values = OmegaConf.to_container(config[key], resolve=True)
        try:
            return kind.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            raise OodloError(f"{key}.{fault['loc'][0]}={fault['input']} is not valid: {fault['msg']}.") from error

    def explaining(self, overrides: Sequence[str] = ()) -> AbstractContextManager[None]:
        return explaining(self.hydra.config_loader, overrides)


def show_config(invocation: Invocation) -> None:
    composer = Composer(invocation)
    config = composer.compose(composer.overrides, RunMode.MULTIRUN if invocation.multirun else RunMode.RUN)
    keys = [str(key) for key in config if invocation.show == "all" or (key == "hydra") == (invocation.show == "hydra")]
    HydraConfig.instance().set_config(config)
    with composer.explaining():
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
    if (primary := folder / f"{CONFIG_NAME}.yaml").exists():
        raise OodloError(f"{primary} would replace all of oodlo's defaults. Make it an experiment/NAME.yaml instead.")
    for path in sorted(built_in.rglob("*.yaml")):
        if (twin := folder / path.relative_to(built_in)).exists():
            log.warning("%s takes the place of the built-in config of that name.", twin)
