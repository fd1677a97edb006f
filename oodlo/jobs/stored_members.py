"""Whether an ensemble's stored members may be reused: `changed_code`, and the faults of earlier releases."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from oodlo.compat.members import changed_targets, lost_activations
from oodlo.errors import DamagedFileError, OodloError
from oodlo.files import json_digest, read_json
from oodlo.runs.ensemble import EnsemblePlan
from oodlo.runs.loading import SetLoader
from oodlo.runs.own_code import begun_members, record_code, recorded_code, training_code
from oodlo.runs.store import MEMBER_FORMAT, MemberFolder, ensemble_folders
from oodlo.used_code import UsedCode, used_code


def for_current_code(plan: EnsemblePlan, loader: SetLoader) -> EnsemblePlan:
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


def warn_of_old_faults(plan: EnsemblePlan, loader: SetLoader) -> None:
    if any(lost_activations(record) for record in map(_record, begun_members(plan.folder)) if record):
        loader.warn_once(
            "An earlier release fine-tuned this network on several GPUs, where timm's BatchNormAct2d lost its "
            "activation. If the network has that layer, delete the ensemble and train it again."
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
