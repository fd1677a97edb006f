"""From settings to the ensemble that they mean, given the user's code as it is now."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from oodlo.errors import DamagedFileError, OodloError
from oodlo.runner.config.settings import Settings
from oodlo.runner.plans.ensemble import EnsemblePlan, plan_as_read
from oodlo.runner.plans.loading import SetLoader
from oodlo.runner.plans.published_networks import with_published_network
from oodlo.runner.store.folders import MEMBER_FORMAT, MemberFolder, ensemble_folders
from oodlo.runner.store.migrations import changed_targets, known_fault
from oodlo.runner.store.own_code import begun_members, record_code, recorded_code, training_code
from oodlo.system.files import json_digest, read_json
from oodlo.system.used_code import UsedCode, used_code


def plan_ensemble(settings: Settings, loader: SetLoader) -> EnsemblePlan:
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


def _for_current_code(plan: EnsemblePlan, loader: SetLoader) -> EnsemblePlan:
    """The plan of the ensemble that the user's present code has trained, or else what `changed_code` chooses."""
    code = training_code(plan.settings)
    if not code.digests:
        return plan
    retrained = replace(plan, code=json_digest(code.digests))
    for candidate in (retrained, plan):
        if any(begun_members(candidate.folder)) and not _changed_files(candidate, code, loader):
            return candidate
    latest = max(_same_but_for_code(plan), key=_last_begun, default=None)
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
            identity = folder.record()["identity"]
            code = identity.pop("code", None)
            if json_digest(identity) == json_digest(plan.identity) and any(begun_members(folder)):
                yield replace(plan, code=code)


def _last_begun(plan: EnsemblePlan) -> float:
    return plan.folder.record_path.stat().st_mtime


def _record(member: MemberFolder) -> dict[str, Any]:
    with suppress(FileNotFoundError, DamagedFileError):
        return read_json(member.record_path, MEMBER_FORMAT)
    return {}
