"""All that oodlo uses of Hydra's private parts, and of the text of its errors. Check this file when Hydra changes.

`hydra.main` and `hydra.compose` can neither compose a sweep without running it nor put a user's folder first.
"""

import copy
import re
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import JobRuntime
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

BUILT_IN = Path(str(files("oodlo.conf").joinpath("config.yaml"))).parent
_LOG_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_built_in_merges: dict[object, DictConfig] = {}  # The built-in files do not change while a program runs.


class _Loader(ConfigLoaderImpl):
    """Hydra reads and merges thirty files for each point of a sweep. This does so once for each choice of groups."""

    def __init__(self, config_search_path: Any) -> None:
        super().__init__(config_search_path)
        self._merges: dict[object, DictConfig] = {}

    def load_configuration(
        self,
        config_name: str | None,
        overrides: list[str],
        run_mode: RunMode,
        from_shell: bool = True,
        validate_sweep_overrides: bool = True,
    ) -> DictConfig:
        parsed = OverridesParser.create().parse_overrides(overrides)
        if validate_sweep_overrides:
            self.validate_sweep_overrides_legal(parsed, run_mode, from_shell)
        single = [each for each in parsed if not each.is_sweep_override()]
        values = [each for each in single if self._sets_a_value(each)]
        config = self._merged(config_name, [each for each in single if each not in values], run_mode)
        self._apply_overrides_to_config(values, config)
        for_task = [each for each in parsed if not each.is_hydra_override()]
        config.hydra.overrides.task = [each.input_line for each in for_task]
        config.hydra.overrides.hydra = [each.input_line for each in parsed if each.is_hydra_override()]
        config.hydra.job.override_dirname = get_overrides_dirname(for_task, **config.hydra.job.config.override_dirname)
        config.hydra.runtime.cwd = str(Path.cwd())
        return config

    def _sets_a_value(self, override: Override) -> bool:
        if override.is_hydra_override():
            return override.key_or_group in _LOG_FOLDERS
        return isinstance(override.value(), dict) or not self.repository.group_exists(override.key_or_group)

    def _merged(self, config_name: str | None, choices: list[Override], mode: RunMode) -> DictConfig:
        has_own_folder = any(each.provider == "command-line" for each in self.config_search_path.get_path())
        are_built_in = all((BUILT_IN / each.key_or_group / f"{each.value()}.yaml").is_file() for each in choices)
        merges = _built_in_merges if are_built_in and not has_own_folder else self._merges
        lines = [str(each.input_line) for each in choices]
        key = config_name, mode, *lines
        if key not in merges:
            merges[key] = super().load_configuration(config_name, lines, mode)
        return copy.deepcopy(merges[key])


class HydraApp:
    """One primary config, looked for in `folders` and then among the built-in ones."""

    def __init__(self, folders: Sequence[Path], config_name: str) -> None:
        search_path = create_config_search_path("pkg://oodlo.conf")
        for folder in folders:
            # Ahead of ours, so that a built-in config that a later release adds cannot replace a user's.
            search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="main"))
        version.setbase("1.3")
        self.config_name = config_name
        self.loader = _Loader(search_path)
        self._hydra = Hydra("oodlo", self.loader)

    def compose(self, overrides: Sequence[str], mode: RunMode) -> DictConfig:
        return self.loader.load_configuration(self.config_name, list(overrides), mode)

    def run(self, task: Callable[[DictConfig], None], overrides: list[str]) -> None:
        self._hydra.run(self.config_name, task, overrides)

    def context(self, config: DictConfig) -> HydraContext:
        return HydraContext(self.loader, Callbacks(config))

    def print_info(self, topic: str, overrides: list[str], mode: RunMode) -> None:
        self._hydra.show_info(topic, self.config_name, overrides, mode)

    def print_help(self) -> None:
        self._hydra.hydra_help(None, get_args_parser(), Namespace(overrides=[]))

    def shell_completion(self, request: list[str]) -> None:
        self._hydra.shell_completion(self.config_name, request)


@contextmanager
def restored_hydra() -> Iterator[None]:
    """Leave Hydra's process-wide state as it was, for a caller that is a Hydra program itself."""
    config = HydraConfig.instance().cfg
    base = version.VersionBase.instance().version_base
    runtime = JobRuntime().conf
    sweepers = ConfigStore.instance().repo["hydra"].setdefault("sweeper", {})
    registered = dict(sweepers)
    try:
        JobRuntime().conf = runtime.copy()
        yield
    finally:
        HydraConfig.instance().cfg = config
        version.VersionBase.instance().version_base = base
        JobRuntime().conf = runtime
        sweepers.update(registered)


def message_of(error: Exception) -> str:
    return " ".join(str(error).partition("Config search path:")[0].split())


def unknown_key(error: Exception) -> str | None:
    match = re.match(r"Could not override '([^']+)'", message_of(error))
    return match and match[1]


def sweep_in_single_run(error: Exception) -> str | None:
    """The override that has several values."""
    match = re.match(r"Ambiguous value for argument '(.*?)' 1\.", message_of(error))
    return match and match[1]


def is_bad_group_choice(error: ValueError) -> bool:
    return str(error).startswith("Config group override must be")
