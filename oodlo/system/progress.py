"""A bar in a terminal or a notebook, and a line now and then in a log."""

import logging
import sys
from typing import Any

from tqdm import tqdm

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 30


class _Log:
    def write(self, text: str) -> None:
        if text.strip():
            log.info("%s", text.strip())


def progress(title: str, total: int | None, show: bool = True, unit: str = " images", **options: Any) -> tqdm:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not (sys.stderr.isatty() or in_notebook):
        line = "{desc}: {n_fmt} of {total_fmt}{unit}, {remaining} to go" if total else "{desc}: {n_fmt}{unit}"
        seconds = dict.fromkeys(("delay", "mininterval", "maxinterval"), _SECONDS_BETWEEN_LINES)
        options |= {"file": _Log(), "bar_format": line, **seconds}
    return tqdm(desc=title, total=total, unit=unit, disable=not show, leave=False, **options)
