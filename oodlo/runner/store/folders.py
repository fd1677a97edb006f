"""The folders under `paths.runs`. docs/files.md describes what they hold.

In each folder the JSON record is written last, so the work is finished exactly when the record exists.
"""

import csv
import logging
import shutil
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from oodlo.errors import DamagedFileError, OodloError, some_of
from oodlo.runner.config.settings import Settings
from oodlo.runner.store.migrations import migrated, with_todays_keys
from oodlo.system.files import PARTIAL, check_weights, json_digest, read_arrays, read_json, slug, write_json, write_text

log = logging.getLogger(__name__)

# For ensemble.json, results.json and the files that each of them describes.
FORMAT = 2
MEMBER_FORMAT = 2
DIGEST_LENGTH = 12


@dataclass(frozen=True)
class WorkFolder:
    """A folder that one job at a time works in."""

    path: Path

    @property
    def failure_path(self) -> Path:
        return self.path / "failure.log"

    def failure(self) -> str | None:
        """Why the last attempt failed, if it did."""
        with suppress(FileNotFoundError):
            return self.failure_path.read_text(errors="replace").partition("\n\n\n")[0]
        return None

    def record_failure(self, error: BaseException) -> None:
        summary = str(error) if isinstance(error, OodloError) else f"{type(error).__name__}: {error}"
        with suppress(OSError):  # The failure may be a full disk.
            write_text(self.failure_path, f"{summary}\n\n\n{''.join(traceback.format_exception(error))}")

    def is_busy(self) -> bool:
        """Whether a job is at work here. The system frees the lock of a job that dies."""
        if not (self.path / ".lock").exists():
            return False
        try:
            with FileLock(self.path / ".lock", timeout=0):
                return False
        except Timeout:
            return True
        except OSError:  # Somebody else's store, which we may only read.
            return False

    @contextmanager
    def locked(self) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        if self.is_busy():
            log.info("Waiting for the job that is at work in %s", self.path)
        with FileLock(self.path / ".lock"):
            yield

    def clear_last_attempt(self) -> None:
        """Call this with the lock held."""
        for path in (self.failure_path, *self.path.rglob(f".*{PARTIAL}")):
            path.unlink(missing_ok=True)


@dataclass(frozen=True)
class MemberFolder(WorkFolder):
    @property
    def record_path(self) -> Path:
        return self.path / "member.json"

    @property
    def weights_path(self) -> Path:
        return self.path / "weights.safetensors"

    @property
    def code_path(self) -> Path:
        """What the user's own code was when its training began."""
        return self.path / "code.json"

    @property
    def history_path(self) -> Path:
        return self.path / "history.csv"

    @property
    def resume_path(self) -> Path:
        """What an unfinished member needs to go on: the last checkpoint, and the epochs that can still win."""
        return self.path / "resume"

    @property
    def checkpoint_path(self) -> Path:
        return self.resume_path / "last.ckpt"

    def unchecked_record(self) -> dict[str, Any] | None:
        """The record of a finished member, or None for an unfinished one. This reads no weights."""
        try:
            record = read_json(self.record_path, MEMBER_FORMAT)
        except FileNotFoundError:
            return None
        if not {"weights_sha256", "kept", "chosen_epoch"} <= record.keys():
            raise DamagedFileError(f"{self.record_path} is damaged: it lacks some of its fields.")
        return record

    def record(self) -> dict[str, Any] | None:
        """The same, once the weights are known to be whole."""
        record = self.unchecked_record()
        if record is None:
            return None
        check_weights(self.weights_path, record["weights_sha256"])
        if backbone := record.get("backbone"):
            check_weights(self.path / backbone["path"], backbone["sha256"])
        return record

    def weights_paths(self) -> list[Path]:
        backbone = read_json(self.record_path, MEMBER_FORMAT).get("backbone")
        return [self.weights_path, *([self.path / backbone["path"]] if backbone else [])]

    def weights(self) -> dict[str, Any]:
        from safetensors.torch import load_file  # This imports torch.

        return {name: tensor for path in self.weights_paths() for name, tensor in load_file(path).items()}

    def is_done(self) -> bool:
        with suppress(DamagedFileError):
            return self.record() is not None
        return False

    def start_over(self, cause: DamagedFileError) -> None:
        """Move everything into `damaged/`, where the user can still look at it."""
        aside = self.path / "damaged"
        log.warning("%s The member's files move to %s, and it trains again.", cause, aside)
        shutil.rmtree(aside, ignore_errors=True)
        paths = [path for path in self.path.iterdir() if path.name != ".lock"]
        aside.mkdir()
        for path in paths:
            path.replace(aside / path.name)

    def history(self) -> list[dict[str, float]]:
        """Each epoch's figures."""
        lines = self.history_path.read_text().splitlines() if self.history_path.exists() else []
        rows = []
        for line in csv.DictReader(lines):
            rows.append({name: float(value) for name, value in line.items() if value})
        return rows

    def curve(self, column: str) -> dict[int, float]:
        """One column of the history by epoch, without the epochs that have no value in it."""
        return {int(line["epoch"]): line[column] for line in self.history() if column in line}

    def epochs_done(self) -> int:
        return len(self.history_path.read_bytes().splitlines()) - 1 if self.history_path.exists() else 0

    def state(self) -> tuple[str, str]:
        """One of done, running, failed and missing, and a detail. This reads no weights."""
        try:
            record = self.unchecked_record()
            damage = None
        except DamagedFileError as error:
            record = None
            damage = str(error)
        if record and not self.weights_path.exists():
            return "missing", "its weights are not in this store"
        if record and not record["epochs"]:
            return "done", "from a checkpoint" if record.get("imported") else "with one class, nothing trains"
        if record:
            device = record.get("device_name", record["device"])
            return "done", f"kept epoch {record['chosen_epoch']} of {record['epochs']}, trained on {device}"
        epochs = self.epochs_done()
        if self.is_busy():
            return "running", f"{epochs} epochs done"
        if reason := damage or self.failure():
            return "failed", reason
        return "missing", f"interrupted after epoch {epochs}, and will resume" if epochs else ""


@dataclass(frozen=True)
class EvaluationFolder(WorkFolder):
    @property
    def ensemble(self) -> "EnsembleFolder":
        return EnsembleFolder(self.path.parent.parent)

    @property
    def results_path(self) -> Path:
        return self.path / "results.json"

    @property
    def scores_path(self) -> Path:
        return self.path / "scores.npz"

    @property
    def predictions_path(self) -> Path:
        return self.path / "predictions.npz"

    @property
    def mistakes_path(self) -> Path:
        return self.path / "mistakes.npz"

    @property
    def histogram_path(self) -> Path:
        return self.path / "histogram.png"

    def request_path(self, experiment: str | None) -> Path:
        """Who asked for this evaluation. An experiment's rows may be shared with others, or not be there yet."""
        return self.path / "requests" / f"{slug(experiment or 'none')}-{json_digest(experiment)[:6]}.json"

    def request_paths(self) -> list[Path]:
        return sorted(self.path.glob("requests/*.json"))

    def requests(self) -> list[dict[str, Any]]:
        return list(map(read_request, self.request_paths()))

    def withdraw_attempt(self, experiment: str | None) -> None:
        """Forget that an experiment has asked for results that never came."""
        if self.results_path.exists() or self.is_busy():
            return
        self.request_path(experiment).unlink(missing_ok=True)
        if not self.request_paths():
            shutil.rmtree(self.path, ignore_errors=True)

    def has_arrays(self) -> bool:
        with suppress(DamagedFileError, FileNotFoundError):
            return bool(read_arrays(self.scores_path) and read_arrays(self.predictions_path))
        return False

    def results(self) -> dict[str, Any] | None:
        """The results, or None if there are none yet."""
        with suppress(FileNotFoundError):
            return read_record(self.results_path)
        return None


@dataclass(frozen=True)
class EnsembleFolder:
    path: Path

    @property
    def record_path(self) -> Path:
        return self.path / "ensemble.json"

    @property
    def name_path(self) -> Path:
        return self.path / "name.json"

    def record(self) -> dict[str, Any]:
        return read_record(self.record_path)

    def member_count(self, record: dict[str, Any] | None = None) -> int:
        """The most that were asked for. Plain ensembles of all sizes share one folder. Its `record` spares a read."""
        numbers = [path.name.removeprefix("member-") for path in self.path.glob("member-*")]
        counts = [int(number) + 1 for number in numbers if number.isdecimal()]
        with suppress(FileNotFoundError):
            counts.append((record or self.record())["members"])
        return max(counts, default=0)

    def member(self, index: int) -> MemberFolder:
        return MemberFolder(self.path / f"member-{index}")

    def folds(self) -> list["EnsembleFolder"]:
        paths = (path for purpose in ("calibration", "forecast") for path in sorted(self.path.glob(f"{purpose}-*/")))
        return list(map(EnsembleFolder, paths))

    def evaluation(self, slug: str, digest: str) -> EvaluationFolder:
        return EvaluationFolder(_named(self.path / "evaluations", slug, digest))

    def evaluations(self) -> list[EvaluationFolder]:
        return [EvaluationFolder(path) for path in sorted(self.path.glob("evaluations/*/"))]


def read_record(path: Path) -> dict[str, Any]:
    """One of the records that have a config, brought up to date."""
    try:
        return migrated(read_json(path, FORMAT))
    except KeyError as error:
        raise DamagedFileError(f"{path} is damaged: it lacks {error}.") from error


def read_request(path: Path) -> dict[str, Any]:
    """It holds its own times, since a copy of the store can lose those of its files. An older one has only those."""
    written_at = path.stat().st_mtime
    return {"asked_at": written_at, "first_asked_at": written_at} | read_record(path)


def find_ensemble(parent: Path, slug: str, identity: dict[str, Any]) -> EnsembleFolder:
    """The folder in `parent` whose migrated record has this identity, or else the place for a new one."""
    digest = json_digest(with_todays_keys(identity))
    named = _named(parent, slug, digest)
    if not named.exists():
        for path in sorted(parent.glob("*/ensemble.json")):
            if _identity_digest(path, path.stat().st_mtime_ns) == digest:
                return EnsembleFolder(path.parent)
    return EnsembleFolder(named)


@lru_cache(maxsize=10_000)
def _identity_digest(record: Path, _changed_at: int) -> str | None:
    with suppress(OodloError):
        return json_digest(read_record(record)["identity"])
    return None


def ensemble_folders(runs: Path) -> list[EnsembleFolder]:
    return [EnsembleFolder(path.parent) for path in sorted(runs.glob("ensembles/*/ensemble.json"))]


def image_paths_file(runs: Path, facts: dict[str, Any]) -> Path:
    """Which files a set was read from. All evaluations of those images share it."""
    return runs / "sets" / f"{facts['fingerprint'][:16]}.json"


def _named(parent: Path, slug: str, digest: str) -> Path:
    """The digest alone decides. The slug is for readers, and a renamed config finds its old folder."""
    ending = f"-{digest[:DIGEST_LENGTH]}"
    return min(parent.glob(f"*{ending}"), default=parent / f"{slug}{ending}")


def record_name(folder: EnsembleFolder, settings: Settings, is_evaluated: bool) -> None:
    """An evaluation's request has its name. An ensemble that is only trained needs a file for it."""
    with suppress(PermissionError):
        if settings.name and is_evaluated:
            folder.name_path.unlink(missing_ok=True)
        elif settings.name:
            write_json(folder.name_path, {"format": FORMAT, "asked_at": time.time(), "config": settings.plain()})


def requests_of(folder: EnsembleFolder) -> list[dict[str, Any]]:
    """The `config`, and any `experiment`, of the commands that have asked for an ensemble, the latest first."""
    paths = [*folder.path.glob("evaluations/*/requests/*.json"), *folder.path.glob(folder.name_path.name)]
    requests = []
    for path in paths:
        with suppress(OodloError):
            requests.append(read_request(path))
    return sorted(requests, key=lambda request: -request["asked_at"])


def runs_named(name: str, runs: Path) -> list[tuple[EnsembleFolder, dict[str, Any]]]:
    """The ensemble and the config of each run that has this name, or else of the folder that has it."""
    folders = ensemble_folders(runs)
    by_folder = [(folder, folder.record()["config"]) for folder in folders if folder.path.name == Path(name).name]
    configs = ((folder, request["config"]) for folder in folders for request in requests_of(folder))
    return by_folder or [(folder, config) for folder, config in configs if config.get("name") == name]


def unknown_name(name: str, runs: Path) -> OodloError:
    folders = ensemble_folders(runs)
    names = dict.fromkeys(
        filter(None, (each["config"].get("name") for folder in folders for each in requests_of(folder)))
    )
    listing = some_of([*names, *(folder.path.name for folder in folders)], "; ", most=50) or "none yet"
    return OodloError(f"There is no run or ensemble '{name}' under {runs}. Choose from: {listing}.")
