"""The user's own training code: what each member was trained with, and whether it has changed since."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from oodlo.errors import DamagedFileError
from oodlo.runner.config.settings import TRAINING_SECTIONS, Settings
from oodlo.runner.store.folders import EnsembleFolder, MemberFolder, ensemble_folders
from oodlo.system.code_digests import running_own_code
from oodlo.system.components import targets_in
from oodlo.system.files import read_json, write_json
from oodlo.system.used_code import UsedCode, used_code

_FORMAT = 1


def training_targets(settings: Settings) -> list[str]:
    """Every `_target_` that has a part in the weights. What a data loader does shows in its images."""
    if not settings.trains:
        return []
    sections = [getattr(settings, name).plain() for name in TRAINING_SECTIONS]
    return list(targets_in([*sections, settings.trainer.deciding()]))


def training_code(settings: Settings) -> UsedCode:
    return used_code(training_targets(settings))


@contextmanager
def running_code_of(settings: Iterable[Settings]) -> Iterator[None]:
    """Afterwards, the user's code counts as what it was before it ran."""
    with running_own_code():
        used_code(targets_in([each.plain() for each in settings]))  # This takes the first digests.
        yield


def record_code(member: MemberFolder, code: UsedCode) -> None:
    if code.digests:
        write_json(member.code_path, {"format": _FORMAT, **asdict(replace(code, broad_digests={}))})


def as_in_the_store(code: UsedCode, runs: Path) -> UsedCode:
    """With the broad digests, if stored members know this code by those. A further seed then joins their row."""
    if not code.digests:
        return code
    stored = (recorded_code(folder.member(0)) for folder in ensemble_folders(runs))
    is_known = any(each and each.digests == code.broad_digests for each in stored)
    return replace(code, digests=code.broad_digests) if is_known else code


def recorded_code(member: MemberFolder) -> UsedCode | None:
    """None for a member without code of the user's, or without such a record."""
    with suppress(FileNotFoundError, DamagedFileError, TypeError):
        record = read_json(member.code_path, _FORMAT)
        return UsedCode(**{key: value for key, value in record.items() if key != "format"})
    return None


def inherited_code(ensemble: EnsembleFolder, checkpoint: Mapping[str, Any]) -> list[UsedCode]:
    """What trained the stored run that an ensemble's `checkpoint` keys name, and any that this one began as."""
    if not (checkpoint.get("ensemble") and checkpoint["path"]):
        return []
    start = EnsembleFolder(ensemble.path.with_name(Path(checkpoint["path"][0]).parents[1].name))
    inherited = list(filter(None, [recorded_code(start.member(0))]))
    with suppress(FileNotFoundError, DamagedFileError):
        inherited += inherited_code(start, start.record()["config"]["checkpoint"])
    return inherited


def changed_network(ensemble: EnsembleFolder, model: Mapping[str, Any]) -> list[str]:
    """The files of the user's own network that have changed since it was trained."""
    recorded = recorded_code(ensemble.member(0))
    modules = used_code(targets_in(model)).files
    if not (recorded and modules):
        return []
    current = used_code(recorded.targets)
    return [file for name, file in modules.items() if not current.has_digest(name, recorded.digests.get(name))]


def begun_members(ensemble: EnsembleFolder) -> Iterator[MemberFolder]:
    """Its own and its folds' that have something to reuse. One that failed in its first epoch has not."""
    for folder in (ensemble, *ensemble.folds()):
        for path in sorted(folder.path.glob("member-*/")):
            member = MemberFolder(path)
            if member.record_path.exists() or member.checkpoint_path.exists():
                yield member


def change_notice(ensemble: EnsembleFolder) -> str | None:
    """For commands that have no config to find the code by."""
    records = {repr(code): code for code in map(recorded_code, begun_members(ensemble)) if code}
    files = sorted({file for code in records.values() for file in code.on_disk().changes_from(code)})
    return f"The code in {' and '.join(files)} has changed since {ensemble.path.name} was trained." if files else None
