"""What the names and the content of a folder say about it, and which of its nested folders are the classes."""

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import webencodings

from oodlo.data.files.lists import read_list
from oodlo.data.files.pixels import is_image_name
from oodlo.data.files.sources import LIST_SUFFIXES, SPLIT_SUFFIXES, Source, loose_images, subfolders
from oodlo.data.files.tables import TABLE_SUFFIXES
from oodlo.data.files.walk import composed, find_files, find_images, visible_names
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError, some_of

_ROLES = {"train": "train(?:ing)?", "validation": "val(?:id(?:ation)?)?|dev", "test": "test(?:ing)?"}
SPLIT = re.compile(
    rf"(?P<prefix>\w+[_ -])??(?:{'|'.join(f'(?P<{role}>{words})' for role, words in _ROLES.items())})"
    r"([_ -]?(set|data|images?|imgs|labels?|list|files?))?"
)
NORMAL = ("good", "ok", "normal")
MASKS = re.compile(r"(ground[_ -]?truths?|masks?|annotations?|segmentations?)", re.IGNORECASE)

log = logging.getLogger(__name__)

LAST = "last"
LENIENT = "lenient"  # The top level, wherever two inner folders have one name.


def split_entries(path: Path, folders: Sequence[Path]) -> dict[str, list[Path]]:
    """The folders and files that are named as splits. `train` may also be a class, as may `blood test`."""
    files = [path / name for name in visible_names(path) if Path(name).suffix.lower() in SPLIT_SUFFIXES]
    named = {}
    for each in [*folders, *files]:
        stem = each.name if each.is_dir() else each.stem
        if match := SPLIT.fullmatch(stem.lower().strip()):
            named[each] = match
    prefixes = {match["prefix"] for match in named.values() if match["train"]} & {
        match["prefix"] for match in named.values() if not match["train"]
    }
    named = {each: match for each, match in named.items() if not match["prefix"] or match["prefix"] in prefixes}
    flat = [each for each in named if each.is_dir() and not subfolders(each) and not tables_in(each)]
    classes = [
        each for each in folders if each not in named and not subfolders(each) and not MASKS.fullmatch(each.name)
    ]
    if classes and len(flat) == len(named):  # They look just like their neighbours.
        if doubtful := [each for each in flat if not named[each]["train"] and each.name.lower() != "dev"]:
            raise OodloError(
                f"{doubtful[0]} could be a class, or images without labels. If it is a class, rename it. "
                "If not, move it out of data.root. `oodlo predict` can judge its images."
            )
        return {}
    splits: dict[str, list[Path]] = {}
    for each, match in named.items():
        splits.setdefault(next(role for role in _ROLES if match[role]), []).append(each)
    return splits


def role_of(cell: str, file: Path) -> str:
    match = SPLIT.fullmatch(cell.lower())
    if not match:
        raise OodloError(f"{file} has the split '{cell}'. Write train, val or test, or rename that column.")
    return next(role for role in _ROLES if match[role])


def tables_in(folder: Path) -> list[Path]:
    names = (name for name in visible_names(folder) if name.lower().endswith((*TABLE_SUFFIXES, "labels.txt")))
    files = [folder / name for name in names]
    return [file for file in files if file.is_file() and is_table(file) and not _holds_guesses(file)]


def _holds_guesses(table: Path) -> bool:
    """Kaggle's sample submission has made-up labels, and the output of `oodlo predict` has predicted ones."""
    with table.open("rb") as opened:
        return "submission" in table.name.lower() or b",p_value,is_ood" in opened.readline(200)


def is_table(file: Path) -> bool:
    if file.name.lower().endswith(TABLE_SUFFIXES) or file.suffix.lower() not in LIST_SUFFIXES:
        return file.name.lower().endswith(TABLE_SUFFIXES)
    with file.open("rb") as opened:
        text, _ = webencodings.decode(opened.read(20_000), "utf-8")
    first, second = (text.splitlines() + [""] * 2)[:2]
    has_columns = re.search(r"\.\w+\s*[,;][^,;]+[,;]\s*\w", first)
    # Excel's "Unicode Text" is a .txt with tabs.
    has_headings = re.fullmatch(r"[^#.]*\t[^.]*", first) and any(map(is_image_name, second.split("\t")))
    return bool(has_columns or has_headings)


def has_labels(file: Path, root: DataRoot) -> bool:
    return any(read_list(file, root.list_root, root.path, root.encoding)[1])


def holds_data(folder: Path) -> bool:
    """Images or arrays, or files without an ending, which a table may name."""
    return any(find_images(folder)) or any(find_files(folder, lambda name: name.endswith(".npz") or "." not in name))


def is_wrapper(folder: Path) -> bool:
    return bool(tables_in(folder)) or (
        not loose_images(folder) and bool(subfolders(folder) or split_entries(folder, []))
    )


def is_anomaly_set(splits: dict[str, list[Path]]) -> bool:
    train = splits["train"][0]
    return train.is_dir() and [each.name.lower() in NORMAL for each in subfolders(train)] == [True]


def refuse_masks(parent: Path, folders: Sequence[Path]) -> None:
    names = {each.name.lower(): each for each in folders if any(find_images(each))}
    masks = [name for name in names if MASKS.fullmatch(name) or name == "labels"]
    if masks and names.keys() & {"images", "image", "imgs", "img"}:
        raise OodloError(
            f"{parent} holds images beside {masks[0]}/, as for segmentation, and these are no classes. "
            "Sort the images into a folder for each class, or add a CSV file of labels."
        )


def nested_source(parent: Path, folders: Sequence[Path], level: int | str | None, may_be_empty: bool = False) -> Source:
    """`level` counts the folders below `parent` from 1, or is `last`. With None it must be plain to see."""
    by_folder = {folder: list(find_images(folder)) for folder in folders}
    empty = [] if may_be_empty else [str(each) for each in folders if not any(each.iterdir())]
    if empty:
        raise OodloError(f"These class folders hold no images: {some_of(empty)}. Fill them or remove them.")
    paths = [path for own in by_folder.values() for path in own]
    if not paths:
        raise OodloError(f"{parent} has no class folders with images. Put each class's in a folder named after it.")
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
