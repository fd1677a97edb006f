"""Write docs/keys.md, which shows every file of conf/: `python -m experiments.manual.keys`.

The page only names the files. `make docs` fills in their contents, so it cannot differ from them.
"""

from itertools import groupby
from pathlib import Path

ROOT = Path(__file__).parents[2]
INTRODUCTION = """\
# Every config key and experiment

`make docs` fills this page from the files in `conf/`.
The first has the keys of every command, and each of the others is one choice of a group.
"""


def page() -> str:
    paths = sorted(
        (path.relative_to(ROOT) for path in ROOT.glob("conf/**/*.yaml")), key=lambda path: (len(path.parts) > 2, path)
    )
    parts = [INTRODUCTION]
    for group, files in groupby(paths, lambda path: path.parts[1]):
        parts.append(f"## {group}\n")
        parts += [f'```yaml title="{path.as_posix()}"\n--8<-- "{path.as_posix()}"\n```\n' for path in files]
    return "\n".join(parts)


if __name__ == "__main__":
    (ROOT / "docs/keys.md").write_text(page())
