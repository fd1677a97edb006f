"""The names that the user has given to runs. They are in no identity."""

from contextlib import suppress
from typing import Any

from oodlo.config.settings import Settings
from oodlo.errors import OodloError
from oodlo.files import write_json
from oodlo.runs.store import FORMAT, EnsembleFolder, read_record

_FILE = "name.json"


def record_name(folder: EnsembleFolder, settings: Settings, is_evaluated: bool) -> None:
    """An evaluation's request has its name. An ensemble that is only trained needs a file for it."""
    with suppress(PermissionError):
        if settings.name and is_evaluated:
            (folder.path / _FILE).unlink(missing_ok=True)
        elif settings.name:
            write_json(folder.path / _FILE, {"format": FORMAT, "config": settings.plain()})


def requests_of(folder: EnsembleFolder) -> list[dict[str, Any]]:
    """The `config`, and any `experiment`, of the commands that have asked for an ensemble, the latest first."""
    paths = [*folder.path.glob("evaluations/*/requests/*.json"), *folder.path.glob(_FILE)]
    requests = []
    for path in sorted(paths, key=lambda path: path.stat().st_mtime, reverse=True):
        with suppress(OodloError):
            requests.append(read_record(path))
    return requests
