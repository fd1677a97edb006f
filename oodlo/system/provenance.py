"""What every record notes of its origin: the libraries' versions, and the commit of the user's project."""

import platform
import subprocess
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from oodlo import __version__

_CODE = (".py", ".yaml", ".yml")


def versions() -> dict[str, str]:
    installed = {"oodlo": __version__, "python": platform.python_version()}
    for name in ("torch", "pytorch-lightning", "numpy", "pillow", "torchvision", "pytorch-ood", "timm", "transformers"):
        with suppress(PackageNotFoundError):
            installed[name] = version(name)
    return installed


def git_state(folder: Path, runs: Path) -> dict[str, Any] | None:
    """The `commit`, and whether a tracked file differs from it or there is new code: `dirty`. None outside git."""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", *arguments]
        return subprocess.run(command, cwd=folder, capture_output=True, check=True, timeout=30).stdout.decode(
            errors="replace"
        )

    try:
        commit = git("rev-parse", "HEAD").strip()
        changed = git("status", "--porcelain", "--untracked-files=no")
        patterns = [f"*{ending}" for ending in _CODE]
        new = git("ls-files", "-z", "--others", "--exclude-standard", *patterns).split("\0")
    except (OSError, subprocess.SubprocessError):
        return None
    has_new_code = any(name and not (folder / name).is_relative_to(runs) for name in new)
    return {"commit": commit, "dirty": bool(changed) or has_new_code}
