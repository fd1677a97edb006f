"""The errors that users see as one message, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class OodloError(ValueError):
    """Bad input or a bad state. The message names the cause and the remedy."""


class DamagedFileError(OodloError):
    """A stored file is no longer what was written."""


def suggestion(word: str, known: Iterable[str], prefix: str = "") -> str:
    """A sentence that offers the nearest known word, or else all of them, each behind `prefix`."""
    options = sorted(known)
    if close := get_close_matches(word, options, n=1, cutoff=0.65):
        return f"Did you mean '{prefix}{close[0]}'?"
    return f"The choices are: {', '.join(prefix + option for option in options)}." if options else "Remove it."


def some_of(names: Iterable[str], separator: str = ", ", most: int = 20) -> str:
    """The first of them for a message, and how many more there are."""
    listed = list(names)
    return separator.join([*listed[:most], *([f"and {len(listed) - most:,} more"] if listed[most:] else [])])
