"""What goes from the store with a run, and what stays because another run needs it."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from oodlo.errors import OodloError
from oodlo.runner.store.folders import EnsembleFolder, WorkFolder, read_record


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
