"""What tells rows apart, in words that can go into a paper: never a path or a digest."""

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath

_DIGESTS = re.compile(r"code|data\.split|checkpoint\.path|\w+\.digest")
_CODE_MARK = re.compile(r"reuse \(\w+\)")


def readable_columns(columns: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Each key's value in each row. A digest stays, as a version's number, only if nothing else tells rows apart."""
    readable = {key: shortened(cells) for key, cells in columns.items() if not _DIGESTS.fullmatch(key)}
    for key, cells in columns.items():
        if key not in readable:
            others = [tuple(each[row] for each in readable.values()) for row in range(len(cells))]
            if len(set(zip(others, cells, strict=True))) > len(set(others)):
                readable[key] = versions(cells)
    return {key: readable[key] for key in columns if key in readable}


def shortened(cells: Sequence[str]) -> list[str]:
    """A path as the one of its parts that tells it from the others, which is its own name if that will do."""
    for place in range(1, 1 + max(cell.count("/") for cell in cells)):
        short = [_part(cell, place) for cell in cells]
        if len(set(short)) == len(set(cells)):
            return short
    if any(cell.startswith("/") or _CODE_MARK.fullmatch(cell) for cell in cells):
        words = ["reuse" if _CODE_MARK.fullmatch(cell) else _part(cell, 1) for cell in cells]
        return [f"{word} {version}".strip() for word, version in zip(words, versions(cells), strict=True)]
    return list(cells)


def versions(cells: Sequence[str]) -> list[str]:
    """v1, v2 and so on, by first appearance."""
    distinct = list(dict.fromkeys(filter(None, cells)))
    return [cell and f"v{distinct.index(cell) + 1}" for cell in cells]


def _part(cell: str, place: int) -> str:
    """Of each absolute path in a cell, counted from its end."""
    if not cell.startswith("/"):
        return cell
    paths = [PurePath(path).parts for path in cell.split(", ")]
    return ", ".join(parts[max(len(parts) - place, 1) % len(parts)] for parts in paths)
