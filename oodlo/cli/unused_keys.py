"""Keys that a command would pass over in silence. Scripts hand one list of overrides to several, so this only warns."""

import logging
import re
from collections.abc import Sequence

from oodlo.config.overrides import override_key

log = logging.getLogger(__name__)

_DEPLOYING = r"out|format|bundle|images|allow|page|examples|maps|masks|force|undo"
_READING = (
    r"bundle|images|out|tpr|allow|scoring\.(batch_size|precision)|trainer\.(accelerator|devices|precision)"
    r"|files\.(skip_unreadable|list_root|array_layout|encoding)"
)
# What each command uses. `check` is meant to be given a sweep's overrides.
_USED = {
    **dict.fromkeys(("run", "train", "evaluate"), rf"(?!({_DEPLOYING})$).*"),
    "export": rf"out|format|(?!({_DEPLOYING})$).*",
    "predict": rf"{_READING}|page|examples|maps|masks",
    "calibrate": rf"{_READING}|force|undo",
    "report": r"paths\.\w+|report\.(figures|rows|metrics|digits|baseline)|experiment",
    "status": r"paths\.\w+",
    "clean": r"paths\.\w+",
    "check": r".*",
}


def warn_of_unused_keys(command: str, overrides: Sequence[str]) -> None:
    keys = dict.fromkeys(override_key(override) for override in overrides if "=" in override)
    # A path may be what another key's value refers to.
    unused = [key for key in keys if not re.fullmatch(_USED[command], key) and not key.startswith(("hydra", "paths."))]
    if unused:
        log.warning("Warning: `oodlo %s` does not use %s. Leave that out.", command, ", ".join(unused))
