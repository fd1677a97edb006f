"""Tell the files of masks from those of pictures, and pair them."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from oodlo.data.files.layout_rules import MASKS
from oodlo.data.files.pictures import is_picture_name
from oodlo.data.files.sources import Source, subfolders
from oodlo.data.files.walk import find_pictures

log = logging.getLogger(__name__)

_ENDING = re.compile(r"[_ .-](mask|gt|label|seg)$", re.IGNORECASE)
_Index = dict[tuple[str, ...], list[str]]


def is_mask_folder(name: str) -> bool:
    return bool(MASKS.fullmatch(name)) or name.lower() in ("gt", "labels", "mask_dir")


def without_masks(source: Source, root: Path) -> Source:
    """Less the files in folders of masks below `root`, and those such as 7_mask.png beside 7.png."""
    if source.array:
        return source
    beside = set().union(*_masks_beside(source.paths).values())
    in_folders = {path for path in source.paths if any(map(is_mask_folder, _folders_below(Path(path), root)))}
    masks = beside | in_folders
    return source.take(at for at, path in enumerate(source.paths) if path not in masks)


def paired_with_masks(defects: dict[str, Source], root: Path) -> dict[str, Source]:
    """Each set with the masks of all its pictures, or with none."""
    indexes = cache(_indexes_in)
    sets = {name: without_masks(source, root) for name, source in defects.items()}
    found: dict[str, tuple[str, ...]] = {}
    in_folders: dict[str, tuple[str, ...]] = {}
    for name, source in defects.items():
        found |= _masks_beside(source.paths) | dict(source.masks or {})
        for path in (each for each in sets[name].paths if each not in found):
            homes = (home for home in Path(path).parents if home.is_relative_to(root))
            matches = (index.get(key) for home in homes for index in indexes(home) for key in _keys(Path(path), home))
            if files := next(filter(None, matches), None):
                in_folders[path] = tuple(files)
    claims = Counter(in_folders.values())
    found |= {path: files for path, files in in_folders.items() if claims[files] == 1}

    paired = {}
    for name, source in sets.items():
        lacking = [path for path in source.paths if path not in found]
        if lacking and any(path in found or path in in_folders for path in source.paths):
            log.warning(
                "%s has no mask of its own, so no masks of %s are used. Name it as the others.", lacking[0], name
            )
        if source:
            paired[name] = replace(source, masks=None if lacking else {path: found[path] for path in source.paths})
    return paired


def _folders_below(path: Path, root: Path) -> tuple[str, ...]:
    return path.parent.relative_to(root).parts if path.is_relative_to(root) else ()


def _masks_beside(paths: Iterable[str]) -> dict[str, tuple[str, ...]]:
    by_stem = {path.rpartition(".")[0]: path for path in paths}
    pairs = ((by_stem.get(_ENDING.sub("", stem)), path) for stem, path in by_stem.items() if _ENDING.search(stem))
    return {picture: (mask,) for picture, mask in pairs if picture}


def _indexes_in(home: Path) -> list[_Index]:
    return [_index(folder) for folder in subfolders(home) if is_mask_folder(folder.name)]


def _index(folder: Path) -> _Index:
    """The masks by their paths without endings. In MVTec LOCO, a folder has the picture's name, and holds several."""
    by_file: _Index = {}
    by_folder: _Index = {}
    for path in find_pictures(folder):
        above = Path(path).parent.relative_to(folder).parts
        stem = Path(path).stem
        stem = Path(stem).stem if is_picture_name(stem) else _ENDING.sub("", stem)
        by_file.setdefault((*above, stem), []).append(path)
        by_folder.setdefault(above, []).append(path)
    return by_folder | by_file


def _keys(picture: Path, home: Path) -> Iterator[tuple[str, ...]]:
    """Where a folder of masks in `home` might have the picture's, from the most exact to the least."""
    above = picture.parent.relative_to(home).parts
    yield from ((*above[start:], picture.stem) for start in range(len(above)))
    yield from ((name, picture.stem) for name in above)
    yield (picture.stem,)
