"""`ensemble=NAME`: a stored ensemble's own config, in place of the overrides that trained it."""

from dataclasses import replace
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from pydantic import ValidationError

from oodlo.config.compose import Composer
from oodlo.config.explain import explain_values
from oodlo.config.flatten import flattened
from oodlo.config.overrides import Invocation, override_key
from oodlo.config.settings import SEED_KEYS, Settings, completed
from oodlo.errors import OodloError
from oodlo.files import json_digest
from oodlo.jobs.resolving import plan_ensemble
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.loading import SetLoader
from oodlo.runs.names import configs_of
from oodlo.runs.store import EnsembleFolder, ensemble_folders

# These belong to the command. All else is the stored config's, unless it is typed.
_OF_THE_COMMAND = ("ensemble", "out", "format", "logger", "download", "changed_code")
_COMPOSED = (*_OF_THE_COMMAND, "paths", "detector", "hydra")
Stored = tuple[EnsembleFolder, dict[str, Any]]


def plan_by_name(invocation: Invocation, loader: SetLoader) -> EnsemblePlan:
    overrides = Composer(invocation).overrides
    has_detector = "detector" in map(override_key, overrides)
    composed = [each for each in overrides if _is_composed(override_key(each), has_detector)]
    own = Composer(replace(invocation, overrides=composed)).settings()
    parsed = OverridesParser.create().parse_overrides([each for each in overrides if each not in composed])
    typed = {each.key_or_group: each.value() for each in parsed}
    folder, config = _chosen(own, typed, has_detector)

    now = own.plain()
    config = completed(config) | {key: now[key] for key in _OF_THE_COMMAND} | {"member": "all"}
    is_data_typed = "paths.data" in map(override_key, overrides)
    config["paths"] = now["paths"] | ({} if is_data_typed else {"data": config["paths"]["data"]})
    config["trainer"] = config["trainer"] | {"accelerator": "auto", "devices": 1}
    if has_detector:
        config["detector"] = now["detector"]
    for key, value in typed.items():
        _put(config, key, value)
    try:
        settings = Settings.model_validate(config)
    except ValidationError as error:
        raise OodloError(explain_values(error, config)) from error
    needs = f"To fit and calibrate the detector, {own.ensemble} needs the images that it was trained on"
    try:
        loader.dataset(settings)
    except OodloError as error:
        raise OodloError(f"{needs}. {error} If they have moved, add data.root=FOLDER.") from error
    plan = plan_ensemble(settings, loader)
    if plan.folder != folder:
        raise OodloError(_what_differs(folder, plan, needs))
    return plan


def _is_composed(key: str, has_detector: bool) -> bool:
    section = key.replace("/", ".").partition(".")[0]
    return section in _COMPOSED and (section != "detector" or has_detector)


def _chosen(own: Settings, typed: dict[str, Any], has_detector: bool) -> Stored:
    name = own.ensemble
    folders = ensemble_folders(own.paths.runs)
    stored = [(folder, config) for folder in folders for config in configs_of(folder)]
    for folder in folders:
        if name and folder.path.name == name.rstrip("/").rpartition("/")[2]:
            return folder, next(iter(configs_of(folder)), folder.record()["config"])
    named = [(folder, config) for folder, config in stored if config.get("name") == name]
    if not named:
        choices = [*dict.fromkeys(filter(None, (config.get("name") for _, config in stored)))]
        listing = "; ".join([*choices, *(folder.path.name for folder in folders)]) or "none yet"
        raise OodloError(f"There is no run or ensemble '{name}' under {own.paths.runs}. Choose from: {listing}.")
    seeds = {key: typed[key] for key in SEED_KEYS if key in typed}
    matching = [(folder, config) for folder, config in named if seeds.items() <= _seeds(config).items()]
    distinct = {(folder, "" if has_detector else json_digest(config["detector"])) for folder, config in matching}
    if len(distinct) == 1:
        return matching[0]
    lines = dict.fromkeys(
        f"\n  ensemble={folder.path.name}: seed={config['seed']} detector={config['detector']['name']}"
        for folder, config in named
    )
    raise OodloError(
        f"{len(distinct)} runs fit the name '{name}' and these keys. Add a seed or a detector, or name a folder:"
        + "".join(lines)
    )


def _seeds(config: dict[str, Any]) -> dict[str, int]:
    return {"seed": config["seed"], "split.seed": config["split"].get("seed", 0)}


def _put(config: dict[str, Any], key: str, value: Any) -> None:
    *sections, last = key.split(".")
    for section in sections:
        config = config.setdefault(section, {})
    if isinstance(config.get(last), dict) or (not sections and last not in config):
        raise OodloError(f"With ensemble=NAME the stored config counts, so {key} cannot be chosen. Leave it out.")
    config[last] = value


def _what_differs(folder: EnsembleFolder, plan: EnsemblePlan, needs: str) -> str:
    record = folder.record()
    then = dict(flattened(record["identity"]))
    now = dict(flattened(plan.identity))
    keys = [key for key in then | now if json_digest(then.get(key)) != json_digest(now.get(key))]
    if "training_images" not in keys:
        return (
            f"These now differ from what {folder.path.name} was trained with: {', '.join(keys)}. "
            "Leave out any key that changes training, and restore any file that has changed."
        )
    where = plan.settings.data.options.get("root", plan.settings.paths.data)
    changes = [f"the class {name} is gone" for name in record["classes"] if name not in plan.dataset.classes]
    changes += [f"the class {name} is new" for name in plan.dataset.classes if name not in record["classes"]]
    return (
        f"{needs}, and the training images in {where} have changed: "
        f"{', '.join(changes) or 'some were added, removed or edited'}. Restore them, or give a copy of the earlier "
        "ones as data.root=FOLDER. Its weights are whole."
    )
