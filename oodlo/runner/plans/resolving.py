"""From settings to the ensemble that they mean, given the user's code as it is now."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from oodlo.errors import DamagedFileError, OodloError, some_of
from oodlo.runner.config.explain import explain_values
from oodlo.runner.config.sections import CheckpointSettings
from oodlo.runner.config.settings import TRAINING_SECTIONS, Settings
from oodlo.runner.plans.ensemble import EnsemblePlan, plan_as_read
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.published_networks import with_published_network
from oodlo.runner.store.folders import (
    MEMBER_FORMAT,
    EnsembleFolder,
    MemberFolder,
    ensemble_folders,
    requests_of,
    runs_named,
    unknown_name,
)
from oodlo.runner.store.migrations import changed_targets, known_fault
from oodlo.runner.store.own_code import begun_members, changed_network, record_code, recorded_code, training_code
from oodlo.system.components import Component, flattened
from oodlo.system.files import json_digest, read_json
from oodlo.system.used_code import UsedCode, used_code


def plan_ensemble(settings: Settings, loader: SetLoader) -> EnsemblePlan:
    if settings.checkpoint.ensemble:
        settings = _with_stored_members(settings, loader)
    plan = plan_as_read(with_published_network(settings, loader.root(settings)), loader)
    if not len(plan.split[1]):
        raise OodloError(
            "No validation images can be held out: each class's images are all copies, or all of one group. "
            "Add other images, or give validation images as data.validation."
        )
    plan = _for_current_code(plan, loader)
    for fault in filter(None, (known_fault(_record(member)) for member in begun_members(plan.folder))):
        loader.warn_once(fault)
    return plan


def _with_stored_members(settings: Settings, loader: SetLoader) -> Settings:
    """With the model and the members' files of the run that `checkpoint.ensemble` names."""
    name = settings.checkpoint.ensemble or ""
    stored = runs_named(name, settings.paths.runs)
    has_files = all(path.exists() for path in settings.checkpoint.files) and settings.checkpoint.digest
    if not stored and has_files:  # It has been renamed since.
        return settings
    if not stored:
        raise unknown_name(name, settings.paths.runs)
    alike = [each for each in stored if _has_same_images(each[1], each[0].record()["identity"], settings, loader)]
    if not alike:
        raise OodloError(
            f"{name} was trained or validated on other images than this command's. Give the same `data`, or name one "
            "of its weights files as checkpoint.path."
        )
    for key, value in (("seed", settings.seed), ("split.seed", settings.split.seed)):
        alike = [each for each in alike if dict(flattened(each[1]))[key] == value] or alike
    # Of those that differ only in the user's code, the one that ran last.
    by_time = sorted(dict(alike).items(), key=lambda each: _last_run(each[0]))
    (folder, config), *others = {_digest_without_code(each[0]): each for each in by_time}.values()
    if others:
        choices = some_of(each.path.name for each, _ in [(folder, config), *others])
        raise OodloError(
            f"For seed={settings.seed}, checkpoint.ensemble={name} could be any of {choices}. Name one of these "
            f"folders, or give a seed that exactly one run of {name} has."
        )
    source = Settings.model_validate(config)
    if source.trunk.shared or (source.checkpoint.path and not source.checkpoint.ensemble):
        raise OodloError(
            f"{name} has a shared trunk, or began as a file. Start from whole networks that were trained here."
        )
    if settings.checkpoint.has_typed_model and settings.model.plain(exclude={"name"}) != source.model.plain(
        exclude={"name"}
    ):
        raise OodloError(
            f"{name} has another model than this command. Leave the keys of `model` out, and its own count."
        )
    members = [folder.member(index) for index in range(source.member_count)]
    if not all(member.unchecked_record() and member.weights_path.exists() for member in members):
        raise OodloError(
            f"{name} lacks some of its members' weights. Finish it first: oodlo train ensemble={folder.path.name}"
        )
    files = changed_network(folder, config["model"])
    if files and settings.changed_code != "reuse":
        raise OodloError(
            f"The code in {' and '.join(files)} has changed since {name} was trained, and its weights may not suit the "
            f"network now. Train {name} again with changed_code=retrain, or add changed_code=reuse to load them."
        )
    identity = folder.record()["identity"]
    recipe = {
        key: value for key, value in identity.items() if key in (*TRAINING_SECTIONS, "trainer") and key != "checkpoint"
    }
    values = settings.plain() | {"model": config["model"]}
    values["checkpoint"] |= {"path": [member.weights_path for member in members], "digest": json_digest(recipe)[:6]}
    if not settings.trains and source.split.method != "plain":
        values["split"] = {
            "method": "explicit",
            "parts": [[folder.record()["classes"][at] for at in part] for part in identity["parts"]],
        }
    try:
        resolved = Settings.model_validate(values)
    except ValidationError as error:
        raise OodloError(explain_values(error, values)) from error
    return settings.model_copy(
        update={
            key: getattr(resolved, key)
            for key in ("model", "checkpoint", *([] if settings.trains else ["split", "loss", "trunk", "turns"]))
        }
    )


def _has_same_images(config: dict[str, Any], identity: dict[str, Any], settings: Settings, loader: SetLoader) -> bool:
    keys = ("validation_fraction", "validation_seed", "group_by", "find_scenes")
    own = settings.data.plain()
    dataset = loader.dataset(
        settings.model_copy(update={"model": Component(**config["model"]), "checkpoint": CheckpointSettings()})
    )
    return identity["training_images"] == dataset.train.fingerprint and all(
        config["data"].get(key) == own.get(key) for key in keys
    )


def _for_current_code(plan: EnsemblePlan, loader: SetLoader) -> EnsemblePlan:
    """The plan of the ensemble that the user's present code has trained, or else what `changed_code` chooses."""
    code = training_code(plan.settings)
    if not code.digests:
        return plan
    retrained = replace(plan, code=json_digest(code.digests))
    for candidate in (retrained, plan):
        if any(begun_members(candidate.folder)) and not _changed_files(candidate, code, loader):
            return candidate
    latest = max(_same_but_for_code(plan), key=lambda each: _last_run(each.folder), default=None)
    if latest is None:
        return plan
    files = " and ".join(_changed_files(latest, code, loader))
    if plan.settings.changed_code == "reuse":
        loader.warn_once(f"Warning: {files} has changed since {latest.folder.path.name} was trained. It is reused.")
        return replace(latest, reused_with=code)
    if plan.settings.changed_code == "retrain" and not any(begun_members(retrained.folder)):
        return retrained
    raise OodloError(
        f"The code in {files} has changed since {latest.folder.path.name} was trained. Add changed_code=retrain to "
        "train a new ensemble and keep this one. If the change cannot alter the weights, add changed_code=reuse to go "
        "on with this one, and have its results marked."
    )


def _changed_files(plan: EnsemblePlan, code: UsedCode, loader: SetLoader) -> list[str]:
    files = set()
    for member in begun_members(plan.folder):
        if recorded := recorded_code(member):
            files.update(code.changes_from(recorded))
        elif targets := changed_targets(_record(member), code.targets):
            files.update(used_code(targets).files.values())
        elif not loader.is_dry:
            with suppress(OSError):  # From now on, a comment is no change.
                record_code(member, code)
    return sorted(files)


def _same_but_for_code(plan: EnsemblePlan) -> Iterator[EnsemblePlan]:
    """The stored ensembles of these settings, whatever code has trained them."""
    for folder in ensemble_folders(plan.settings.paths.runs):
        with suppress(OodloError):
            if _digest_without_code(folder) == json_digest(plan.identity) and any(begun_members(folder)):
                yield replace(plan, code=folder.record()["identity"].get("code"))


def _digest_without_code(folder: EnsembleFolder) -> str:
    return json_digest({key: value for key, value in folder.record()["identity"].items() if key != "code"})


def _last_run(folder: EnsembleFolder) -> float:
    requests = requests_of(folder)
    return requests[0]["asked_at"] if requests else folder.record_path.stat().st_mtime


def _record(member: MemberFolder) -> dict[str, Any]:
    with suppress(FileNotFoundError, DamagedFileError):
        return read_json(member.record_path, MEMBER_FORMAT)
    return {}
