"""`oodlo remove`: what goes from the store with a run, and what stays because another run needs it."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import ChoiceSweep

from oodlo.errors import OodloError, suggestion
from oodlo.runner.config.compose import Composer
from oodlo.runner.config.overrides import Invocation, override_key
from oodlo.runner.jobs.by_name import split_overrides, typed_values
from oodlo.runner.report.chosen import stored_tables
from oodlo.runner.report.collect import collect
from oodlo.runner.report.compare import superseded
from oodlo.runner.report.selection import all_pins, pin_of
from oodlo.runner.store.folders import (
    EnsembleFolder,
    WorkFolder,
    ensemble_folders,
    read_record,
    requests_of,
    runs_named,
    unknown_name,
)
from oodlo.system.components import flattened, value_in


@dataclass
class Removal:
    """`going` has files and folders of one ensemble, and `needed_by` the names of the runs that keep the rest."""

    ensemble: EnsembleFolder
    going: list[Path] = field(default_factory=list)
    needed_by: list[str] = field(default_factory=list)
    is_meant: bool = False

    @property
    def size(self) -> int:
        files = (file for path in self.going for file in (path, *path.rglob("*")))
        return sum(file.stat().st_size for file in files if file.is_file())

    @property
    def work_folders(self) -> list[WorkFolder]:
        return [WorkFolder(lock.parent) for lock in sorted(self.ensemble.path.rglob(".lock"))]

    def check_idle(self) -> None:
        if any(folder.is_busy() for folder in self.work_folders):
            raise OodloError(f"A job is at work in {self.ensemble.path}. Stop it or wait for it. Nothing was deleted.")

    def delete(self) -> None:
        with ExitStack() as locks:
            for folder in self.work_folders:
                locks.enter_context(folder.locked())
            for path in self.going:
                # The record goes first, so that an interrupted deletion leaves nothing that looks finished.
                records = (path / "ensemble.json", path / "results.json") if path.is_dir() else [path]
                for record in records:
                    record.unlink(missing_ok=True)
                if path.is_dir():
                    shutil.rmtree(path)


def remove_command(invocation: Invocation) -> None:
    composed, others = split_overrides(invocation)
    if others is None:
        raise OodloError("Name the run to remove, as in ensemble=Ours. `oodlo status` lists the names and folders.")
    settings = Composer(
        replace(composed, overrides=[each for each in composed.overrides if _is_of_remove(each)])
    ).settings()
    name = settings.ensemble or ""
    wanted = typed_values([*others, *(each for each in composed.overrides if not _is_of_remove(each))])
    is_forced = wanted.pop("force", False) is True
    folders = ensemble_folders(settings.paths.runs)
    by_folder = [folder for folder in folders if folder.path.name == Path(name).name]
    names = {each["config"].get("name") for folder in by_folder for each in requests_of(folder)} - {None}
    if len(names) > 1:
        raise OodloError(f"{name} is needed by {', '.join(sorted(names))}. Remove each by its name.")

    versions = _earlier_versions(wanted.pop("code"), name, settings.paths.runs) if "code" in wanted else None
    wanted = {key: value.list if isinstance(value, ChoiceSweep) else [value] for key, value in wanted.items()}

    def is_meant(record: Path, config: dict[str, Any]) -> bool:
        if versions is not None and record not in versions:
            return False
        has_values = all(value_in(dict(flattened(config)), key) in values for key, values in wanted.items())
        return has_values and bool(by_folder or config.get("name") == name)

    starts = starting_points(folders)
    removals = [removal_in(folder, is_meant, starts.get(folder.path.name, [])) for folder in by_folder or folders]
    meant = [each for each in removals if each.is_meant]
    if meant and not any(removal.going for removal in meant):
        raise OodloError(f"{name} is needed by {', '.join(meant[0].needed_by)}. Remove that first.")
    removals = [removal for removal in removals if removal.going]
    if not removals and wanted:
        raise _no_such_run(name, wanted, settings.paths.runs)
    if not removals:
        raise unknown_name(name, settings.paths.runs)
    for removal in removals:
        removal.check_idle()
    megabytes = sum(removal.size for removal in removals) / 1e6
    for removal in removals:
        print(*(path.relative_to(settings.paths.runs) for path in removal.going), sep="\n")
        if removal.needed_by:
            print(
                f"  The rest of {removal.ensemble.path.name} stays for {', '.join(dict.fromkeys(removal.needed_by))}."
            )
        if is_forced:
            removal.delete()
    _print_tables_that_show([path for removal in removals for path in removal.going], settings.paths.runs)
    if is_forced:
        print(f"Deleted {megabytes:.1f} MB. `oodlo report` brings the report up to date.")
    else:
        print(f"Would delete {megabytes:.1f} MB. Nothing was deleted. Add force=true to do it.")


def _no_such_run(name: str, wanted: dict[str, list[Any]], store: Path) -> OodloError:
    configs = [dict(flattened(config)) for _, config in runs_named(name, store)]
    if not configs:
        return unknown_name(name, store)
    asked = " ".join(f"{key}={','.join(map(str, values))}" for key, values in wanted.items())
    hints = []
    for key in wanted:
        values = sorted({str(value_in(config, key)) for config in configs} - {"None"})
        hints.append(f"Its runs have {key}={','.join(values)}." if values else suggestion(key, configs[0]))
    return OodloError(f"No run of '{name}' has {asked}. {' '.join(hints)}")


def _print_tables_that_show(going: list[Path], store: Path) -> None:
    for table in stored_tables(store).values():
        names = (pin.partition("/") for pin in all_pins(table.pins))
        shown = [store / "ensembles" / ensemble / "evaluations" / name for ensemble, _, name in names if name]
        if any(folder.is_relative_to(path) or path.is_relative_to(folder) for folder in shown for path in going):
            print(f"The table {table.name} shows some of these runs. Its files stay as they are until you refresh it.")


def _earlier_versions(code: object, name: str, store: Path) -> set[Path]:
    """The records of the runs that `code=old` means. What a chosen table shows is not among them."""
    if code != "old":  # v2 would mean another version once v1 is gone.
        raise OodloError(f"code={code} cannot be removed. Give code=old, for all versions but the one that ran last.")
    runs = collect(ensemble_folders(store), needs_arrays=False)[0]
    earlier = [run for run in superseded(runs) if run.label == name or run.folder.ensemble.path.name == Path(name).name]
    if not earlier:
        raise OodloError(f"No run of '{name}' is from an earlier version of your code.")
    for table in stored_tables(store).values():
        pins = all_pins(table.pins)
        shown = [run for run in earlier if pin_of(run) in pins]
        if shown:
            print(f"The version that the table {table.name} shows stays, until you choose that table's rows again.")
        earlier = [run for run in earlier if run not in shown]
    if not earlier:
        raise OodloError(f"Every earlier version of '{name}' is in a chosen table. Nothing was deleted.")
    return {path for run in earlier for path in (run.folder.request_path(run.experiment), run.folder.results_path)}


def _is_of_remove(override: str) -> bool:
    """Every other key narrows the runs down."""
    return override_key(override) == "ensemble" or override_key(override).startswith("paths.")


def starting_points(ensembles: list[EnsembleFolder]) -> dict[str, list[str]]:
    """By an ensemble's folder: the runs that have its members as their checkpoint, and are found through them."""
    users: dict[str, list[str]] = {}
    for ensemble in ensembles:
        with suppress(OodloError):
            config = ensemble.record()["config"]
            for path in config["checkpoint"]["path"] or ():
                users.setdefault(Path(path).parent.parent.name, []).append(config.get("name") or ensemble.path.name)
    return users


def removal_in(ensemble: EnsembleFolder, is_meant: Callable[[Path, dict[str, Any]], bool], users: list[str]) -> Removal:
    """`is_meant` is given each run's record and config. What cannot be read stays, and so do weights with `users`."""
    removal = Removal(ensemble)

    def sort_out(paths: list[Path]) -> list[Path]:
        meant = []
        for path in paths:
            try:
                config = read_record(path)["config"]
            except OodloError:
                removal.needed_by.append("a run whose record cannot be read")
                continue
            if is_meant(path, config):
                meant.append(path)
            else:
                removal.needed_by.append(config.get("name") or "a run without a name")
        return meant

    removal.going += sort_out(list(ensemble.path.glob(ensemble.name_path.name)))
    for evaluation in ensemble.evaluations():
        requests = evaluation.request_paths() or list(evaluation.path.glob(evaluation.results_path.name))
        meant = sort_out(requests)
        removal.going += [evaluation.path] if meant and meant == requests else meant
    removal.is_meant = bool(removal.going or (not removal.needed_by and sort_out([ensemble.record_path])))
    removal.needed_by += users
    if removal.is_meant and not removal.needed_by:
        removal.going = [ensemble.path]
    return removal
