"""The `oodlo` command: read the arguments, call a command, and turn its end into an exit status."""

import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from oodlo.cli.arguments import parse
from oodlo.errors import OodloError
from oodlo.files import DISK_FULL
from oodlo.interruption import Interrupted, interruptible
from oodlo.jobs.logs import log_to_console
from oodlo.machine import keep_freed_memory, search_old_objects_rarely
from oodlo.threads import watch_the_cores


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # An ASCII locale must not cost a run its table.
    command, invocation = parse(list(sys.argv[1:] if arguments is None else arguments))
    log_to_console()
    keep_freed_memory()
    search_old_objects_rarely()
    watch_the_cores()
    try:
        with interruptible():
            import_module(f"oodlo.cli.{'questions' if invocation.is_question else command}").main(invocation)
    except OodloError as error:
        _exit(f"Error: {error}", 1)
    except BrokenPipeError:  # As in `oodlo status | head`.
        sys.stdout = None
        sys.exit(128 + signal.SIGPIPE)
    except OSError as error:
        if not error.filename and error.errno not in DISK_FULL:
            raise
        remedy = "Free some space" if error.errno in DISK_FULL else "Check the path and its permissions"
        _exit(
            f"Error: {error.strerror}: {error.filename or 'paths.runs'}. {remedy}, then run the same command to go on.",
            1,
        )
    except Interrupted as stop:
        name = signal.Signals(stop.signal_number).name
        _exit(
            f"Stopped by {name}. Run the same command to go on from the last finished epoch.",
            128 + stop.signal_number,
        )


def _exit(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(status)
