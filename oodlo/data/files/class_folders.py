"""Pictures that are labelled by the folders they lie in, which may be nested."""

import logging
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from oodlo.data.files.sources import Source
from oodlo.data.files.walk import composed, find_pictures
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

LAST = "last"
LENIENT = "lenient"  # The top level, wherever two inner folders have one name.


def nested_source(parent: Path, folders: Sequence[Path], level: int | str | None, may_be_empty: bool = False) -> Source:
    """`level` counts the folders below `parent` from 1, or is `last`. With None it must be plain to see."""
    found = {folder: list(find_pictures(folder)) for folder in folders}
    empty = [] if may_be_empty else [str(each) for each in folders if not any(each.iterdir())]
    if empty:
        raise OodloError(f"These class folders hold no images: {', '.join(empty)}. Fill them or remove them.")
    paths = [path for own in found.values() for path in own]
    if not paths:
        raise OodloError(f"{parent} has no class folders with pictures. Put each class's in a folder named after it.")
    chains = {folder: _chain(folder, parent) for folder in map(os.path.dirname, paths)}
    if level is None or level == LENIENT:
        level = _plain_level(parent, paths, chains, is_lenient=level == LENIENT)
    names = _names(set(chains.values()), level)
    return Source(str(parent), paths, [names[chains[os.path.dirname(path)]] for path in paths])  # noqa: PTH120


def _chain(folder: str, parent: Path) -> tuple[str, ...]:
    return tuple(map(composed, Path(folder).relative_to(parent).parts))


def _names(chains: set[tuple[str, ...]], level: int | str) -> dict[tuple[str, ...], str]:
    if level != LAST and (type(level) is not int or level < 1):
        raise OodloError(f"data.class_level must be last, or a number from 1, not {level}.")
    cut = {chain: chain if level == LAST else chain[: int(level)] for chain in chains}
    # A folder's own name will do, unless two branches have it.
    unique = len({each[-1] for each in cut.values()}) == len(set(cut.values()))
    return {chain: each[-1] if unique else "/".join(each) for chain, each in cut.items()}


def _plain_level(parent: Path, paths: Sequence[str], chains: dict[str, tuple[str, ...]], is_lenient: bool) -> int:
    """1, where deeper folders are evidently batches and no classes: few, single, or named alike in several classes."""
    distinct = set(chains.values())
    deeper = {chain[:2] for chain in distinct if len(chain) > 1}
    nested = sum(len(chains[os.path.dirname(path)]) > 1 for path in paths)  # noqa: PTH120
    are_single = len(deeper) == len({top for top, _ in deeper})
    if 2 * nested < len(paths) or are_single:
        return 1
    uses = Counter(name for _, name in deeper)
    shared = sum(count for count in uses.values() if count > 1)
    if 2 * shared >= len(deeper) or (shared and is_lenient):
        log.warning(
            "The folders within each class of %s, such as %s, are taken for batches. If they are the classes, add "
            "data.class_level=2.",
            parent,
            "/".join(min(deeper)),
        )
        return 1
    readings = []
    levels: list[int | str] = [*range(1, max(map(len, distinct))), LAST]
    for level in levels:
        names = sorted(set(_names(distinct, level).values()))
        readings.append(f"\n  data.class_level={level}: {len(names)} classes, such as {', '.join(names[:3])}")
    raise OodloError(f"The folders in {parent} are nested, so the classes are not clear. Choose:{''.join(readings)}")
