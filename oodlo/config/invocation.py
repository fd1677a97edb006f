"""What was typed after the command's name."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Invocation:
    overrides: list[str]
    multirun: bool = False
    dry_run: bool = False
    config_dir: str | None = None
    config_path: str | None = None
    config_name: str | None = None
    # These ask Hydra a question, and run nothing.
    show: str | None = None
    package: str | None = None
    resolve: bool = False
    info: str | None = None
    hydra_help: bool = False
    shell_completion: bool = False

    @property
    def is_question(self) -> bool:
        return bool(self.show or self.info or self.hydra_help or self.shell_completion)
