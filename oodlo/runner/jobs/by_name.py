"""`ensemble=NAME`: a stored run's own config, under any further overrides."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from pydantic import ValidationError

from oodlo.errors import OodloError
from oodlo.runner.config.compose import Composer, typed_under
from oodlo.runner.config.explain import explain_values
from oodlo.runner.config.grid import Point, override_rows
from oodlo.runner.config.overrides import Invocation, normalised, override_key
from oodlo.runner.config.sections import TableSettings
from oodlo.runner.config.settings import SEED_KEYS, TRAINING_SECTIONS, Settings
from oodlo.runner.plans.ensemble import EnsemblePlan
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.resolving import plan_ensemble
from oodlo.runner.report.collect import collect, without_trials
from oodlo.runner.store.folders import EnsembleFolder, ensemble_folders, requests_of, unknown_name
from oodlo.system.components import flattened
from oodlo.system.files import json_digest

# These belong to the command. All else is the stored config's, unless it is typed.
_OF_THE_COMMAND = (
    "ensemble", "member", "out", "format", "logger", "download", "changed_code", "jobs_per_gpu", "compile",
)  # fmt: skip
_GROUPS = ("detector", "shifted")  # A choice among these replaces the stored section.


class StoredRun(NamedTuple):
    folder: EnsembleFolder
    config: dict[str, Any]
    experiment: str | None = None

    @property
    def seeds(self) -> dict[str, int]:
        return {"seed": self.config["seed"], "split.seed": self.config["split"]["seed"]}


def split_overrides(invocation: Invocation) -> tuple[Invocation, list[str] | None]:
    """What Hydra composes, and the overrides for the stored config. Those are None without `ensemble=NAME`."""
    if not any(override_key(each) == "ensemble" and each != "ensemble=null" for each in invocation.overrides):
        return invocation, None
    sections = {*_OF_THE_COMMAND, "paths", "hydra", *set(map(override_key, invocation.overrides)) & set(_GROUPS)}
    composed = [each for each in invocation.overrides if _section(override_key(each)) in sections]
    others = [normalised(each, invocation.multirun) for each in invocation.overrides if each not in composed]
    return replace(invocation, overrides=composed), others


def stored_points(
    composer: Composer, points: list[Point], overrides: list[str], multirun: bool, loader: SetLoader
) -> list[Point]:
    """Each of the composed `points` for each stored run of its name, and each row of the other `overrides`."""
    rows = override_rows(composer, overrides)
    if len(rows) > 1 and not multirun:
        raise OodloError("One of the keys has several values. Add -m to sweep over them, or write a list as [a,b].")
    named = []
    for point in points:
        for row in rows:
            typed = typed_values(row)
            swept = point.swept | typed_values([each for each in row if any(each not in other for other in rows)])
            runs = _runs_named(point, typed)
            all_settings = [_settings(run, point, typed) for run in runs]
            for run, settings, own in zip(runs, all_settings, _differences(all_settings), strict=True):
                _check_images(run, settings, typed, loader)
                implied = frozenset({"ensemble"} if settings.name else ())
                named.append(
                    replace(point, settings=settings, swept=swept | own, experiment=run.experiment, implied=implied)
                )
    return named


def _differences(all_settings: list[Settings]) -> Iterator[dict[str, Any]]:
    """For each, the values that set it apart from the others, so that the sweep's lines can be told apart."""
    configs = [dict(flattened(each.plain(include={*TRAINING_SECTIONS, "seed", "detector"}))) for each in all_settings]
    shared = [key for key in configs[0] if all(key in each for each in configs) and not key.endswith("_target_")]
    differing = [key for key in shared if any(each[key] != configs[0][key] for each in configs)]
    for config in configs:
        yield {key: config[key] for key in differing}


def _section(key: str) -> str:
    return key.replace("/", ".").partition(".")[0]


def typed_values(row: list[str]) -> dict[str, Any]:
    if deleted := [each for each in row if each.startswith("~")]:
        raise OodloError(f"With ensemble=NAME the stored config counts, so {deleted[0]} cannot be done. Set the key.")
    return {each.key_or_group: each.value() for each in OverridesParser.create().parse_overrides(row)}


def _runs_named(point: Point, typed: dict[str, Any]) -> list[StoredRun]:
    """A folder means its latest run. A name means all its runs, or those of the typed seeds."""
    name = point.settings.ensemble or ""
    runs = point.settings.paths.runs
    folders = ensemble_folders(runs)
    for folder in folders:
        if folder.path.name == name.rstrip("/").rpartition("/")[2]:
            return _runs_of(folder)[:1] or [StoredRun(folder, folder.record()["config"])]
    named = [run for folder in folders for run in _runs_of(folder) if run.config.get("name") == name]
    if not named:
        raise unknown_name(name, runs)
    asked = [run for run in collect(list(dict.fromkeys(run.folder for run in named)), False)[0] if run.label == name]
    if real := without_trials(asked):
        named = [
            StoredRun(run.folder.ensemble, run.config, run.experiment)
            for run in sorted(real, key=lambda run: -run.asked_at)
        ]
    seeds = {key: typed[key] for key in SEED_KEYS if key in typed}
    has_detector = "detector" in map(override_key, point.overrides)
    distinct: dict[object, StoredRun] = {}
    for run in [run for run in named if seeds.items() <= run.seeds.items()] or named:
        detector = None if has_detector else json_digest(run.config["detector"])
        distinct.setdefault((run.folder, run.config["split"]["k"], detector), run)
    return list(reversed(distinct.values()))  # In the order in which they were run.


def _runs_of(folder: EnsembleFolder) -> list[StoredRun]:
    return [StoredRun(folder, request["config"], request.get("experiment")) for request in requests_of(folder)]


def _settings(run: StoredRun, point: Point, typed: dict[str, Any]) -> Settings:
    composed = point.settings.plain()
    keys = set(map(override_key, point.overrides))
    config = deepcopy(run.config) | {key: composed[key] for key in (*_OF_THE_COMMAND, *keys & set(_GROUPS))}
    config["paths"] = composed["paths"] | ({} if "paths.data" in keys else {"data": run.config["paths"]["data"]})
    config["download"] = dict(point.settings.download)  # With its password.
    config["trainer"] |= {"accelerator": "auto", "devices": 1}
    config["report"] |= TableSettings().plain() | {"table": "paper", "typed": typed_under("report", typed)}
    for key, value in typed.items():
        _put(config, key, value)
    try:
        return Settings.model_validate(config).model_copy(update={"git": point.settings.git})
    except ValidationError as error:
        raise OodloError(explain_values(error, config)) from error


def _put(config: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        config[section] = config.get(section) or {}
        config = config[section]
    is_group = isinstance(config.get(last), dict) and not isinstance(value, dict)
    if is_group or (not sections and last not in config):
        raise OodloError(f"With ensemble=NAME the stored config counts, so {key} cannot be chosen. Leave it out.")
    config[last] = value


def _check_images(run: StoredRun, settings: Settings, typed: dict[str, Any], loader: SetLoader) -> None:
    """Only a typed key may lead to another ensemble. A file that has changed must not train one in silence."""
    needs = f"To fit and calibrate the detector, {settings.ensemble} needs the images that it was trained on"
    try:
        loader.dataset(settings)
    except OodloError as error:
        raise OodloError(f"{needs}. {error} If they have moved, add data.root=FOLDER.") from error
    plan = plan_ensemble(settings, loader)
    record = run.folder.record()
    then = dict(flattened(record["identity"]))
    now = dict(flattened(plan.identity))
    differing = [key for key in then | now if json_digest(then.get(key)) != json_digest(now.get(key))]
    asks_for_another = set(map(_section, typed)) & {*TRAINING_SECTIONS, "seed", "trainer"}
    if "training_images" in differing and not any(key.startswith("data.") and key != "data.root" for key in typed):
        raise OodloError(f"{needs}, and {_changes(record['classes'], plan)}")
    if set(differing) - {"code"} and not (asks_for_another or set(map(_section, typed)) & {"data", "ood"}):
        raise OodloError(
            f"These now differ from what {run.folder.path.name} was trained with: {', '.join(differing)}. "
            "Restore any file that has changed."
        )


def _changes(classes: list[str], plan: EnsemblePlan) -> str:
    where = plan.settings.data.options.get("root", plan.settings.paths.data)
    changes = [f"the class {name} is gone" for name in classes if name not in plan.dataset.classes]
    changes += [f"the class {name} is new" for name in plan.dataset.classes if name not in classes]
    return (
        f"the training images in {where} have changed: {', '.join(changes) or 'some were added, removed or edited'}. "
        "Restore them, or give a copy of the earlier ones as data.root=FOLDER. Its weights are whole."
    )
