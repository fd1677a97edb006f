"""Hydra's flags that answer a question and run nothing: --cfg, --info, --hydra-help and --shell-completion."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from oodlo.errors import OodloError
from oodlo.runner.cli.help import COMMANDS
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.grid import plain_value
from oodlo.runner.config.overrides import Invocation

_FLAGS = ("--multirun", "--dry-run", "--config-dir", "--config-path", "--config-name", "--cfg", "--info", "--help")


def main(invocation: Invocation) -> None:
    if invocation.shell_completion:
        _complete(invocation)
        return
    composer = Composer(invocation)
    mode = RunMode.MULTIRUN if invocation.multirun else RunMode.RUN
    if invocation.hydra_help:
        composer.hydra.print_help()
    elif invocation.info:
        with composer.explaining(composer.overrides):
            composer.hydra.print_info(invocation.info, composer.overrides, mode)
    else:
        _print_config(composer, invocation, mode)


def _print_config(composer: Composer, invocation: Invocation, mode: RunMode) -> None:
    config = composer.compose(composer.overrides, mode)
    HydraConfig.instance().set_config(config)
    keys = [str(key) for key in config if invocation.show == "all" or (key == "hydra") == (invocation.show == "hydra")]
    shown: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, keys))
    if invocation.resolve:
        with composer.explaining():
            shown = {
                key: _resolved_where_known(config[key], shown[key]) if key == "hydra" else plain_value(config[key])
                for key in keys
            }
    package = invocation.package
    if package not in (None, "_global_"):
        for step in str(package).split("."):
            if not isinstance(shown, dict) or step not in shown:
                raise OodloError(f"The config has no '{package}'. Leave --package out to see all of it.")
            shown = shown[step]
        print(f"# @package {package}\n" if isinstance(shown, dict | list) else "", end="")
    print(OmegaConf.to_yaml(shown) if isinstance(shown, dict | list) else f"{shown}\n", end="")


def _resolved_where_known(node: Any, written: Any) -> Any:
    """Some of Hydra's own values, such as a job's number, exist only while a job runs."""
    if not isinstance(written, dict):
        return written if OmegaConf.is_config(node) else node
    for key in written:
        with suppress(OmegaConfBaseException):
            written[key] = _resolved_where_known(node[key], written[key])
    return written


def _complete(invocation: Invocation) -> None:
    if not re.fullmatch(r"(install|uninstall|query)=(bash|zsh|fish)", " ".join(invocation.overrides)):
        raise OodloError('Use shell completion as in: eval "$(oodlo -sc install=bash)". It knows bash, zsh and fish.')
    if invocation.overrides[0].startswith("query"):
        program, *words = re.split(r"\s+", os.environ.get("COMP_LINE", "oodlo ").lstrip())
        if len(words) < 2:
            print("\n".join(name for name in COMMANDS if name.startswith("".join(words))))
            return
        if words[-1].startswith("-"):
            print("\n".join(flag for flag in _FLAGS if flag.startswith(words[-1])))
            return
        # Hydra knows neither our commands nor --dry-run, and would not look into the folder that is being typed.
        rest = [word for word in words[1:] if word not in ("-n", "--dry-run")]
        os.environ["COMP_LINE"] = " ".join([program, *rest])
        for flag, folder in pairwise(rest[:-1]):
            if flag in ("-cd", "--config-dir"):
                invocation = replace(invocation, config_dir=folder)
    Composer(invocation).hydra.shell_completion(invocation.overrides)
