"""The points of a sweep, from the command line and from an experiment's `hydra.sweeper.params`."""

from collections.abc import Sequence
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import OmegaConf

from oodlo.cli.config import Composer
from oodlo.cli.jobs import Point
from oodlo.errors import OodloError


def sweep_points(composer: Composer) -> list[Point]:
    typed = [override for override in composer.overrides if not _key(override).startswith(("hydra.", "hydra/"))]
    for_hydra = [override for override in composer.overrides if override not in typed]
    rows = []
    for row in _product(composer, typed):
        config = composer.compose([*row, *for_hydra], RunMode.MULTIRUN)
        if not config.hydra.sweeper._target_.endswith(".BasicSweeper"):
            raise OodloError(
                "oodlo plans a sweep before it starts, so it needs Hydra's basic sweeper. "
                "Leave hydra/sweeper out, and list the values to try."
            )
        given = set(map(_key, row))
        params = [
            f"{key}={values}" for key, values in (config.hydra.sweeper.params or {}).items() if _key(key) not in given
        ]
        expanded = _product(composer, params)
        rows += [([*row, *more], config if not params else None) for more in expanded]

    values: dict[str, set[str]] = {}
    for row, _ in rows:
        for override in row:
            values.setdefault(_key(override), set()).add(override)
    counts = {key: sum(key in map(_key, row) for row, _ in rows) for key in values}
    swept_keys = [key for key in values if key != "member" and (len(values[key]) > 1 or counts[key] < len(rows))]

    points = []
    for row, composed in rows:
        config = composer.compose(row) if composed is None else composed
        settings, choices = composer.settings(config), config.hydra.runtime.choices
        swept = {key: choices[key] if key in choices else _plain(OmegaConf.select(config, key)) for key in swept_keys}
        points.append(Point(settings, row, swept))
    return points


def _product(composer: Composer, overrides: Sequence[str]) -> list[list[str]]:
    with composer.explaining(overrides):
        parsed = OverridesParser.create(composer.hydra.config_loader).parse_overrides(list(overrides))
        deletions = [str(override.input_line) for override in parsed if override.is_delete()]
        (rows,) = BasicSweeper.split_arguments([override for override in parsed if not override.is_delete()], None)
    if not rows:
        raise OodloError("One of the sweep's lists or ranges is empty. Give every swept key a value.")
    return [[*row, *deletions] for row in rows]


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _plain(value: Any) -> Any:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
