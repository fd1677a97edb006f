"""The points of a sweep, from the command line and from an experiment's `hydra.sweeper.params`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from oodlo.errors import OodloError
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.overrides import override_key
from oodlo.runner.config.settings import SEED_KEYS, Settings


@dataclass(frozen=True)
class Point:
    """One config of a sweep. `swept` has the values of the keys that differ from point to point."""

    settings: Settings
    overrides: list[str]
    swept: dict[str, Any] = field(default_factory=dict)
    experiment: str | None = None
    home: Path = field(default_factory=Path.cwd)  # Where relative paths start, whatever hydra.job.chdir does.
    shared_with: tuple[str, ...] = ()  # Further experiments that ask for the same job.
    implied: frozenset[str] = frozenset()  # Swept keys that are alike in all points of this one's name.

    @property
    def experiments(self) -> list[str]:
        return list(dict.fromkeys(filter(None, (self.experiment, *self.shared_with))))

    def short_label(self, without: tuple[str, ...] = ()) -> str:
        """Its name, and what else is swept, as in `epsilon=0.002`. `without` are sections to leave out."""
        own = (
            set(map(override_key, self.overrides))
            if self.experiment and not self.settings.ensemble
            else set(self.swept)
        )
        keys = [key for key in self.swept if key in own and not key.startswith(("experiment", "name", *without))]
        keys = [key for key in keys if key in SEED_KEYS or key not in self.implied]
        endings = Counter(key.rpartition(".")[2] for key in keys)
        words = [self.settings.name or ""]
        for key in keys:
            ending = key.rpartition(".")[2]
            is_clear = endings[ending] == 1 and ending not in ("seed", "name", "path", "root", "_target_")
            words.append(f"{ending if is_clear else key}={str(self.swept[key]).rpartition('/')[2]}")
        return " ".join(words).strip()

    @property
    def label(self) -> str:
        """The swept keys that this point sets. Those that only other experiments of the sweep set are left out."""
        own = set(map(override_key, self.overrides))
        return " ".join(f"{key}={value}" for key, value in self.swept.items() if key in own)


def command_points(composer: Composer, master: DictConfig, multirun: bool) -> list[Point]:
    if multirun:
        return _sweep_points(composer)
    choices = {master.hydra.runtime.choices[group] for group in ("hydra/launcher", "hydra/sweeper")}
    if choices != {"basic"} or OmegaConf.select(master, "hydra.sweeper.params"):
        raise OodloError("A launcher or a sweep is configured, but Hydra uses them only in a multirun. Add -m.")
    return [Point(composer.settings(), composer.overrides, {}, experiment_of(master))]


def is_for_hydra(override: str) -> bool:
    return override_key(override).startswith(("hydra.", "hydra/"))


def experiment_of(config: DictConfig) -> str | None:
    """The name under which the report gathers the rows. Each size has its own."""
    name = config.hydra.runtime.choices.get("experiment")
    size = config.hydra.runtime.choices.get("size", "full")
    return name if name is None or size == "full" or name.endswith(f"_{size}") else f"{name}_{size}"


def _sweep_points(composer: Composer) -> list[Point]:
    typed = [override for override in composer.overrides if not is_for_hydra(override)]
    for_hydra = [override for override in composer.overrides if override not in typed]
    rows = [point for row in override_rows(composer, typed) for point in _expand(composer, row, for_hydra)]

    values: dict[str, set[str]] = {}
    for row, _ in rows:
        for override in row:
            values.setdefault(override_key(override), set()).add(override)
    counts = {key: sum(key in map(override_key, row) for row, _ in rows) for key in values}
    swept_keys = [key for key in values if key != "member" and (len(values[key]) > 1 or counts[key] < len(rows))]

    points = []
    for number, (row, config) in enumerate(rows):
        with read_write(config.hydra):
            config.hydra.job.num = number  # The point's, since one point is several of the launcher's jobs.
            config.hydra.job.id = str(number)
        settings = composer.settings(config)
        choices = config.hydra.runtime.choices
        swept = {
            key: choices[key] if key in choices else plain_value(OmegaConf.select(config, key)) for key in swept_keys
        }
        points.append(Point(settings, row, swept, experiment_of(config)))
    namesakes: dict[str | None, list[Point]] = {}
    for point in points:
        namesakes.setdefault(point.settings.name, []).append(point)
    implied = {name: _alike(each) for name, each in namesakes.items() if name}
    return [replace(point, implied=implied.get(point.settings.name or "", frozenset())) for point in points]


def _alike(points: Sequence[Point]) -> frozenset[str]:
    """The swept keys that have one value in all the points."""
    first = points[0].swept
    differing = {key for point in points for key in first if point.swept[key] != first[key]}
    return frozenset(first) - differing


def _expand(
    composer: Composer, row: list[str], for_hydra: list[str], within: tuple[str, ...] = ()
) -> list[tuple[list[str], DictConfig]]:
    """A row of the command line times its experiment's sweep, each with its config."""
    config = composer.compose([*row, *for_hydra], RunMode.MULTIRUN)
    if not config.hydra.sweeper._target_.endswith(".BasicSweeper"):
        raise OodloError(
            "oodlo runs Hydra's basic sweeper, or one search at a time with hydra/sweeper=optuna. "
            "Choose that, or leave hydra/sweeper out and list the values to try."
        )
    name = config.hydra.runtime.choices.get("experiment")
    size = config.get("size") or {}
    changes = size.get("sweeps", {}).get(name, {})
    sweep = {
        key: values for key, values in {**(config.hydra.sweeper.params or {}), **changes}.items() if values is not None
    }
    given = set(map(override_key, row))
    params = [f"{key}={values}" for key, values in sweep.items() if override_key(key) not in given - {"experiment"}]
    if "experiment" not in sweep:
        if not params:
            return [(row, config)]
        # A config that one of these points chooses may sweep further keys.
        rows = [[*row, *more] for more in override_rows(composer, params)]
        return [point for each in rows for point in _expand(composer, each, for_hydra, within)]
    # An experiment that lists others stands for all their sweeps.
    if name in within:
        raise OodloError(f"experiment={name} lists itself under hydra.sweeper.params.experiment. Take it out there.")
    others = [override for override in row if override_key(override) != "experiment"]
    if size and "size" not in given:  # The experiment has chosen it, and hands it on.
        others.append(f"size={size['name']}")
    return [
        point
        for more in override_rows(composer, params)
        for point in _expand(composer, [*others, *more], for_hydra, (*within, str(name)))
    ]


def override_rows(composer: Composer, overrides: Sequence[str]) -> list[list[str]]:
    """Each combination of the swept values."""
    with composer.explaining(overrides):
        parsed = OverridesParser.create(composer.hydra.loader).parse_overrides(list(overrides))
    deletions = [str(override.input_line) for override in parsed if override.is_delete()]
    values = {override.get_key_element(): _values(override) for override in parsed if not override.is_delete()}
    rows = list(product(*([f"{key}={value}" for value in each] for key, each in values.items())))
    if not rows:
        raise OodloError("One of the sweep's lists or ranges is empty. Give every swept key a value.")
    return [[*row, *deletions] for row in rows]


def _values(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [override.get_value_element_as_str()]
    if not override.is_discrete_sweep():
        raise OodloError(
            f"{override.input_line} is a continuous range, which a grid cannot cover. "
            "List the values, or add hydra/sweeper=optuna."
        )
    return list(override.sweep_string_iterator())


def plain_value(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
