"""What was typed after the command's name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Invocation:
    overrides: list[str]
    multirun: bool = False
    dry_run: bool = False
    config_dir: str | None = None
    show: str | None = None
    resolve: bool = False
