"""What was typed after the command's name, made to fit Hydra's grammar once a shell has unquoted it."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

from oodlo.errors import OodloError
from oodlo.system.files import expanded

_OVERRIDE = re.compile(r"(?P<prefix>\+{0,2})(?P<key>[^=~][^=]*)=(?P<value>.*)", re.DOTALL)
_PATH_KEY = re.compile(
    r"paths\.\w+|(ood|shifted)\.sets\.[^.]+|data\.(root|test|validation)|files\.list_root|(checkpoint|outliers|augmentation)\.path|model\.(weights|architecture|negatives)|out|bundle|images|page|examples|maps"
)
# New keys are normal under these, and the typed settings catch a misspelt one.
_OPEN_KEY = re.compile(
    r"(trainer|tuning\.options)\.\w+|ood\.(sets|groups)\.[^.]+|shifted\.sets\.[^.]+|metrics\..+|data\.unseen"
)
_TEXT_KEYS = ("name", "ensemble", "checkpoint.ensemble", "model.prompt", "report.baseline")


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
    def asks_hydra(self) -> bool:
        return bool(self.show or self.info or self.hydra_help or self.shell_completion)


def normalised(override: str, multirun: bool) -> str:
    match = _OVERRIDE.fullmatch(override)
    if not match:
        if override.startswith("~"):
            return _checked_deletion(override)
        raise OodloError(f"'{override}' is not an override. Write KEY=VALUE, with no space around the '='.")
    prefix, key, value = match.groups()
    if re.match(r"\{\s*['\"]", value):
        raise OodloError(
            f"{key} is given as a Python dict. Write dotted keys, such as {key}.KEY=VALUE, not nested ones."
        )
    if _OPEN_KEY.fullmatch(key):
        prefix = "++"
    elif key in ("experiment", "preset"):
        prefix = ""  # Other Hydra projects need `+experiment`.
    if _PATH_KEY.fullmatch(key) and not value:
        raise OodloError(f"{key} is empty. Give it a path, or leave it out.")
    if _PATH_KEY.fullmatch(key) and _is_one_path(key, value, multirun):
        value = quoted(value)
    elif key in _TEXT_KEYS and _is_one_text(value, multirun and key in ("name", "checkpoint.ensemble", "model.prompt")):
        value = QuotedString(value, Quote.single).with_quotes()  # It may still refer to other keys.
    elif key == "report.rows" and re.fullmatch(r"\[[^'\"]+\]", value):
        value = f"[{','.join(quoted(name.strip()) for name in value[1:-1].split(','))}]"
    return f"{prefix}{key}={value}"


def _checked_deletion(override: str) -> str:
    """These groups have a default that would take the place of what was deleted."""
    remedies = {
        "augmentation": "To train without any, write augmentation=none.",
        "schedule": "For a constant rate, set recipe.final_learning_rate to recipe.learning_rate.",
        "optimizer": "Choose another, such as optimizer=adamw.",
    }
    if remedy := remedies.get(override_key(override)):
        raise OodloError(f"{override} would leave the default in its place. {remedy}")
    return override


def quoted(path: str | Path) -> str:
    """A path as a value that neither Hydra nor OmegaConf reads anything into."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", str(path))
    return QuotedString(text, Quote.single).with_quotes()


def _is_one_path(key: str, value: str, multirun: bool) -> bool:
    if os.path.lexists(expanded(value)):
        return True
    already_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    sweep = multirun and "," in value and not key.startswith("paths.")
    own_loader = value.startswith("{") and "_target_" in value
    several = key == "checkpoint.path" and value.startswith("[")
    return not (already_quoted or sweep or own_loader or several or "${" in value or value == "null")


def _is_one_text(value: str, may_sweep: bool) -> bool:
    already_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return not (already_quoted or value == "null" or (may_sweep and "," in re.sub(r"\$\{.*?\}", "", value)))


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")
