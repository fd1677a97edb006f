"""The points of a sweep, from the command line and from an experiment's `hydra.sweeper.params`."""

from collections.abc import Sequence
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from oodlo.cli.config import Composer
from oodlo.cli.jobs import Point
from oodlo.cli.overrides import override_key
from oodlo.errors import OodloError


def sweep_points(composer: Composer) -> list[Point]:
    typed = [override for override in composer.overrides if not override_key(override).startswith(("hydra.", "hydra/"))]
    for_hydra = [override for override in composer.overrides if override not in typed]
    rows = [found for row in _product(composer, typed) for found in _expand(composer, row, for_hydra)]

    values: dict[str, set[str]] = {}
    for row, _ in rows:
        for override in row:
            values.setdefault(override_key(override), set()).add(override)
    counts = {key: sum(key in map(override_key, row) for row, _ in rows) for key in values}
    swept_keys = [key for key in values if key != "member" and (len(values[key]) > 1 or counts[key] < len(rows))]

    points = []
    for row, composed in rows:
        config = composer.compose(row) if composed is None else composed
        settings, choices = composer.settings(config), config.hydra.runtime.choices
        swept = {key: choices[key] if key in choices else _plain(OmegaConf.select(config, key)) for key in swept_keys}
        points.append(Point(settings, row, swept, choices["experiment"]))
    return points


def _expand(
    composer: Composer, row: list[str], for_hydra: list[str], within: tuple[str, ...] = ()
) -> list[tuple[list[str], DictConfig | None]]:
    """A row of the command line times its experiment's sweep, each with its config if that is already composed."""
    config = composer.compose([*row, *for_hydra], RunMode.MULTIRUN)
    if not config.hydra.sweeper._target_.endswith(".BasicSweeper"):
        raise OodloError(
            "oodlo plans a sweep before it starts, so it needs Hydra's basic sweeper. "
            "Leave hydra/sweeper out, and list the values to try."
        )
    sweep, given = config.hydra.sweeper.params or {}, set(map(override_key, row))
    params = [f"{key}={values}" for key, values in sweep.items() if override_key(key) not in given - {"experiment"}]
    if "experiment" not in sweep:
        return [([*row, *more], None if params else config) for more in _product(composer, params)]
    # An experiment that lists others stands for all their sweeps.
    name = config.hydra.runtime.choices["experiment"]
    if name in within:
        raise OodloError(f"experiment={name} lists itself under hydra.sweeper.params.experiment. Take it out there.")
    others = [override for override in row if override_key(override) != "experiment"]
    return [
        found
        for more in _product(composer, params)
        for found in _expand(composer, [*others, *more], for_hydra, (*within, name))
    ]


def _product(composer: Composer, overrides: Sequence[str]) -> list[list[str]]:
    with composer.explaining(overrides):
        parsed = OverridesParser.create(composer.hydra.config_loader).parse_overrides(list(overrides))
        deletions = [str(override.input_line) for override in parsed if override.is_delete()]
        (rows,) = BasicSweeper.split_arguments([override for override in parsed if not override.is_delete()], None)
    if not rows:
        raise OodloError("One of the sweep's lists or ranges is empty. Give every swept key a value.")
    return [[*row, *deletions] for row in rows]


def _plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
