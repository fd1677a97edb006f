"""The `oodlo` command: read the arguments, call a command, and turn its end into an exit status."""

import argparse
import errno
import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from oodlo import __version__
from oodlo.cli.help import COMMANDS, KEYS, SWEEPING
from oodlo.cli.invocation import Invocation
from oodlo.cli.logs import log_to_console
from oodlo.errors import OodloError, suggestion
from oodlo.interruption import Interrupted, interruptible

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # An ASCII locale must not cost a run its table.
    command, invocation = _parse(list(sys.argv[1:] if arguments is None else arguments))
    log_to_console()
    try:
        with interruptible():
            if invocation.show:
                import_module("oodlo.cli.config").show_config(invocation)
            else:
                import_module(f"oodlo.cli.{command}").main(invocation)
    except OodloError as error:
        _exit(f"Error: {error}", 1)
    except BrokenPipeError:  # As in `oodlo status | head`.
        sys.stdout = None
        sys.exit(128 + signal.SIGPIPE)
    except OSError as error:
        if not error.filename and error.errno not in _FULL:
            raise
        remedy = "Free some space" if error.errno in _FULL else "Check the path and its permissions"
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


def _parse(arguments: list[str]) -> tuple[str, Invocation]:
    listing = "\n".join(f"  {name:<10}{command.summary}" for name, command in COMMANDS.items())
    top = argparse.ArgumentParser(
        "oodlo",
        "oodlo COMMAND [KEY=VALUE ...]",
        f"Detect out-of-distribution images with an ensemble of leave-out classifiers.\n\ncommands:\n{listing}",
        "Start with `oodlo run`, which needs no download. `oodlo COMMAND --help` says more.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"oodlo {__version__}")
    if not arguments or arguments[0] in ("-h", "--help", "--version"):
        top.parse_args(arguments or ["--help"])
    name, *rest = arguments
    if name not in COMMANDS:
        top.error(f"'{name}' is not a command. {suggestion(name, COMMANDS)}")

    command = COMMANDS[name]
    parser = argparse.ArgumentParser(
        f"oodlo {name}",
        description=command.summary,
        epilog="\n".join([command.details, *([SWEEPING, KEYS] if command.sweeps else [])]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    if command.sweeps:
        add("-m", "--multirun", action="store_true", help="sweep over lists and ranges of values")
        add("-n", "--dry-run", action="store_true", help="list the jobs that would start, and change nothing")
    add("-cd", "--config-dir", metavar="DIR", help="a folder with configs and modules of your own")
    add(
        "-c",
        "--cfg",
        dest="show",
        nargs="?",
        const="job",
        choices=["job", "hydra", "all"],
        help="print the config",
    )
    add("--resolve", action="store_true", help="with --cfg, fill in interpolations")
    return name, Invocation(**vars(parser.parse_intermixed_args(rest)))
