"""Where data lives, and how to read it."""

from dataclasses import dataclass
from pathlib import Path

from oodlo.config.inputs import Inputs


@dataclass(frozen=True)
class DataRoot:
    """The first argument of every `data._target_`: the config's `paths`, `download` and `files`."""

    path: Path
    cache: Path
    download: bool = True
    mirror: str | None = None
    skip_unreadable: bool = False
    list_root: Path | None = None
    array_layout: str = "auto"
    read_only: bool = False  # Then what must be unpacked goes to the cache.
    inputs: Inputs | None = None  # What the network's weights expect, if it has any.
