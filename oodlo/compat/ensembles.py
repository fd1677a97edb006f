"""Find the ensembles and folds that earlier releases trained, where today's settings would name others."""

import re
from contextlib import suppress
from pathlib import Path

from oodlo.config.settings import Settings
from oodlo.errors import OodloError
from oodlo.files import json_digest
from oodlo.runs.ensemble import EnsemblePlan, plan_as_read
from oodlo.runs.identity import recipe_identity
from oodlo.runs.loading import SetLoader
from oodlo.runs.store import EnsembleFolder, ensemble_folders

_NEVER_ADAPTED = ("data", "seed", "trainer", "checkpoint")  # To the data, once that is known.
_BY_POSITION = re.compile(r"calibration-\d|forecast-\d+of\d+-seed\d+")


def as_released(settings: Settings, loader: SetLoader) -> Settings:
    """The settings, with every key that it takes to find an ensemble that an earlier release trained for them."""
    stored = [folder for folder in ensemble_folders(settings.paths.runs) if _may_be_meant(folder, settings)]
    if stored and settings.files.as_in_0_3 is None:
        files = settings.files.model_copy(update={"as_in_0_3": True})
        released = _as_before_0_3(settings.model_copy(update={"files": files}), loader)
        with suppress(OodloError):
            if plan_as_read(released, loader).folder in stored:
                return released
    return _as_before_0_3(settings, loader)


def _may_be_meant(folder: EnsembleFolder, settings: Settings) -> bool:
    """Whether it is from 0.3 or earlier and has this recipe, and what it reads could be read otherwise today."""
    if settings.data.target != "oodlo.data.folder" and "weights" not in settings.model.options:
        return False
    with suppress(OodloError):
        record = folder.record()
        recipe = {key: value for key, value in recipe_identity(settings).items() if key in _NEVER_ADAPTED}
        stored = {key: record["identity"].get(key) for key in recipe}
        return "module" not in record["config"] and json_digest(recipe) == json_digest(stored)
    return False


def _as_before_0_3(settings: Settings, loader: SetLoader) -> Settings:
    return _with_released_reading(_with_released_backbone(settings, loader), loader)


def _with_released_backbone(settings: Settings, loader: SetLoader) -> Settings:
    """The settings, with `model.as_released` if only that finds an ensemble that release b2635da has trained."""
    if settings.model.options.get("as_released", False) is not None:
        return settings
    released = settings.model_copy(update={"model": settings.model.model_copy(update={"as_released": True})})
    with suppress(OodloError):
        now = loader.pretraining(settings)
        then = loader.pretraining(released)
        if now and then and (now.inputs, now.options) == (then.inputs, then.options):
            return settings
    with suppress(OodloError):
        stored = [each for each in ensemble_folders(settings.paths.runs) if "undo" not in each.record()["config"]]
        found = plan_as_read(released, loader).folder if stored else None
        if found and found in stored:
            loader.warn_once(
                f"{found.path.name} was trained by an earlier release, so its backbone keeps the size, the crop and "
                "the normalisation that it had then. To train anew, add model.as_released=false."
            )
            return released
    return settings


def _with_released_reading(settings: Settings, loader: SetLoader) -> Settings:
    """The settings, with `files.as_released` if the first release has trained what they ask for."""
    is_folder = settings.data.target == "oodlo.data.folder"
    if settings.files.as_released is not None or (settings.data.target.startswith("oodlo.") and not is_folder):
        return settings
    released = settings.model_copy(update={"files": settings.files.model_copy(update={"as_released": True})})
    stored = [folder for folder in ensemble_folders(settings.paths.runs) if _is_first_releases(folder, settings)]
    with suppress(OodloError):
        found = plan_as_read(released, loader).folder if stored else None
        if found and found in stored:
            if is_folder:
                loader.warn_once(
                    f"{found.path.name} was trained by oodlo 0.1, so the pictures are read as they were then: "
                    "validation folders are passed over, and copies may lie on both sides of a split. "
                    "To train anew, add files.as_released=false."
                )
            return released
    return settings


def _is_first_releases(folder: EnsembleFolder, settings: Settings) -> bool:
    """And of this recipe."""
    with suppress(OodloError):
        record = folder.record()
        recipe = recipe_identity(settings)
        stored = {key: record["identity"].get(key) for key in recipe}
        return "optimizer" not in record["config"] and json_digest(recipe) == json_digest(stored)
    return False


def released_folds(ensemble: EnsemblePlan) -> dict[str, Path]:
    """Release b2635da named folds by their position. A calibration fold's rows also depend on the grouping."""
    folds = {fold.path.name: fold.path for fold in ensemble.folder.folds() if _BY_POSITION.fullmatch(fold.path.name)}
    if not folds:
        return {}
    then = ensemble.folder.record()["config"]["data"]
    now = ensemble.settings.data.options
    grouped_alike = all(then.get(key) == now.get(key) for key in ("group_by", "find_scenes"))
    return {name: path for name, path in folds.items() if grouped_alike or name.startswith("forecast")}
