"""The `oodlo` command: read the arguments, call a command, and turn its end into an exit status."""

import io
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from oodlo.errors import OodloError
from oodlo.runner.cli.arguments import parse, warn_of_unused_keys
from oodlo.runner.cli.help import COMMANDS
from oodlo.runner.config.overrides import Invocation
from oodlo.runner.jobs.logs import log_to_console
from oodlo.system.files import DISK_FULL
from oodlo.system.interruption import Interrupted, interruptible
from oodlo.system.machine import keep_freed_memory, search_old_objects_rarely, watch_the_cores

_MODULES = dict.fromkeys(("export", "predict", "calibrate"), "bundle_commands") | {"remove": "remove"}


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # An ASCII locale must not cost a run its table.
    command, invocation = parse(list(sys.argv[1:] if arguments is None else arguments))
    log_to_console()
    warnings.filterwarnings("ignore", module=r"PIL\.")  # Odd metadata and large sizes. The pixels are what counts.
    keep_freed_memory()
    search_old_objects_rarely()
    watch_the_cores()
    try:
        with interruptible():
            _dispatch(command, invocation)
    except OodloError as error:
        _exit(f"Error: {error}", 1)
    except MemoryError:
        _exit("Error: Memory ran out. Lower model.size, data.image_size or files.max_decoded_gb, or ask for more.", 1)
    except BrokenPipeError:  # As in `oodlo status | head`.
        sys.stdout = None
        sys.exit(128 + signal.SIGPIPE)
    except OSError as error:
        if not error.filename and error.errno not in DISK_FULL:
            raise
        remedy = "Free some space" if error.errno in DISK_FULL else "Check the path and its permissions"
        place = error.filename or "paths.runs"
        _exit(f"Error: {error.strerror}: {place}. {remedy}, then run the same command to go on.", 1)
    except Interrupted as stop:
        name = signal.Signals(stop.signal_number).name
        _exit(f"Stopped by {name}. Run the same command to go on from the last checkpoint.", 128 + stop.signal_number)


def _dispatch(command: str, invocation: Invocation) -> None:
    """Modules are imported here, so that `--help` is quick."""
    if invocation.asks_hydra:
        import_module("oodlo.runner.cli.hydra_flags").main(invocation)
        return
    warn_of_unused_keys(command, invocation.overrides)
    if COMMANDS[command].sweeps:
        import_module("oodlo.runner.jobs.command").run_jobs(
            invocation, train=command != "evaluate", evaluate=command != "train"
        )
    else:
        module = _MODULES.get(command, "store_commands")
        getattr(import_module(f"oodlo.runner.cli.{module}"), f"{command}_command")(invocation)


def _exit(message: str, status: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(status)
