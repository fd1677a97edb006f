"""The command line's grammar, and the keys that each command uses."""

import argparse
import logging
import re
from collections.abc import Sequence

from oodlo import __version__
from oodlo.errors import suggestion
from oodlo.runner.cli.help import COMMANDS, KEYS, SWEEPING
from oodlo.runner.config.overrides import Invocation, override_key

_INFO_TOPICS = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]
_NEED_NO_COMMAND = ("-sc", "--shell-completion", "--hydra-help", "-i", "--info", "-c", "--cfg")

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
    "report": r"paths\.\w+|report\.(?!title|table_per)\w+|experiment",
    "status": r".*",
    "remove": r".*",
    "clean": r"paths\.\w+",
    "check": r".*",
}


def parse(arguments: list[str]) -> tuple[str, Invocation]:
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
    name, *rest = ["run", *arguments] if arguments[0] in _NEED_NO_COMMAND else arguments
    if name not in COMMANDS:
        top.error(f"'{name}' is not a command. {suggestion(name, COMMANDS)}")
    return name, parse_command(name, rest)


def parse_command(name: str, arguments: list[str]) -> Invocation:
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
    if command.sweeps or name in ("calibrate", "clean"):
        add("-n", "--dry-run", action="store_true", help="say what would be done, and change nothing")
    if name in ("check", "status"):
        add("-m", "--multirun", action="store_true", help=argparse.SUPPRESS)  # They take a sweep's line as it is.
    add("-r", "--run", action="store_true", help=argparse.SUPPRESS)  # Hydra's name for the default.
    add("-cd", "--config-dir", metavar="DIR", help="a folder with configs and modules of your own")
    add("-cp", "--config-path", metavar="DIR", help="the same, for a folder whose config.yaml replaces oodlo's")
    add("-cn", "--config-name", metavar="NAME", help="the primary config, in place of config.yaml")
    add("-c", "--cfg", dest="show", nargs="?", const="job", choices=["job", "hydra", "all"], help="print the config")
    add("-p", "--package", metavar="KEY", help="with --cfg, print only this part")
    add("--resolve", action="store_true", help="with --cfg, fill in interpolations")
    add("-i", "--info", nargs="?", const="all", choices=_INFO_TOPICS, help="print how Hydra composes the config")
    add("--hydra-help", action="store_true", help="print Hydra's help")
    add("-sc", "--shell-completion", action="store_true", help='as in: eval "$(oodlo -sc install=bash)"')
    given = vars(parser.parse_intermixed_args([_from_agent(each) for each in arguments]))
    if given.pop("run") and given.get("multirun"):
        parser.error("--run and --multirun exclude each other.")
    if given["package"] and not given["show"]:
        parser.error("--package needs --cfg.")
    return Invocation(**given)


def _from_agent(argument: str) -> str:
    """A W&B agent writes an override as `--split.k=2`, with Python's None."""
    match = re.fullmatch(r"--(\+{0,2}[\w./]+)=(.*)", argument, re.DOTALL)
    if not match or match[1] in ("cfg", "package", "info"):
        return argument
    return f"{match[1]}={'null' if match[2] == 'None' else match[2]}"


def warn_of_unused_keys(command: str, overrides: Sequence[str]) -> None:
    """Scripts hand one list of overrides to several commands, so this only warns."""
    keys = dict.fromkeys(override_key(override) for override in overrides if "=" in override)
    # A path may be what another key's value refers to.
    unused = [key for key in keys if not re.fullmatch(_USED[command], key) and not key.startswith(("hydra", "paths."))]
    if unused:
        log.warning("Warning: `oodlo %s` does not use %s. Leave that out.", command, ", ".join(unused))
