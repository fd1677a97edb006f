"""Which version of the user's project a command ran from."""

import subprocess
from pathlib import Path
from typing import Any

_CODE = (".py", ".yaml", ".yml")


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
