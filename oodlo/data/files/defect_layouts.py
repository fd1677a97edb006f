"""Good parts, defective parts and masks. Only the good ones are learnt, and each kind of defect is an OOD set."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from oodlo.data.files import layout_rules as rules
from oodlo.data.files.layout_rules import MASKS
from oodlo.data.files.masks import looks_like_mask
from oodlo.data.files.pixels import is_image_name
from oodlo.data.files.sources import Layout, Source, subfolders
from oodlo.data.files.walk import composed, find_images
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

_HOLDERS = ("data", "images", "image", "imgs", "img")  # As in VisA's candle/Data/Images/Normal.
_DEFECT = re.compile(r"bad|ng|nok|ko|abnormal|broken|(anomal|defect|crack|scratch|damage|fault|reject)\w*")
_AS_CLASSES = "If they are all classes to learn, add data.layout=classes."

_ENDING = re.compile(r"[_ .-](mask|gt|label|seg)$", re.IGNORECASE)
_Index = dict[tuple[str, ...], list[str]]


def is_good(name: str) -> bool:
    words = _words(name)
    return bool(words & set(rules.NORMAL)) and not words & {"not", "no", "non"}


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", name.lower()))


def has_good_beside_defects(path: Path, root: DataRoot) -> bool:
    """As anomalib's Folder and VisA have them. Without `files.defects`, it takes masks to tell this from classes."""
    objects = _objects(path)
    if not any(not is_good(each.name) for folder in objects for each in _parts(folder)):
        return False
    homes = (each for folder in objects for holder in _holders(folder) for each in subfolders(holder))
    masks = (next(find_images(home), "") for home in homes if is_mask_folder(home.name))
    if not (root.defects or any(map(looks_like_mask, masks))):
        return False
    if root.learns_every_folder:
        _warn_of_learnt_defects(path)
    return not root.learns_every_folder


def good_beside_defects(path: Path) -> Layout:
    objects = _objects(path)
    rows: dict[str, list[tuple[str, str]]] = {"train": [], "test": []}
    defects = {}
    for folder in objects:
        parts = _parts(folder)
        learnt = [each for each in parts if is_good(each.name) and "test" not in _words(each.name)]
        for part in parts:
            images = list(find_images(part))
            if not is_good(part.name):
                name = f"{folder.name}_{part.name}" if len(objects) > 1 else part.name
                defects[composed(name)] = Source(str(part), images)
                continue
            named = learnt[0] if len(learnt) == 1 else part
            label = composed(folder.name if len(objects) > 1 else named.name)
            rows["train" if part in learnt or not learnt else "test"] += [(image, label) for image in images]
    sources = {
        role: Source(str(path), [image for image, _ in own], [label for _, label in own])
        for role, own in rows.items()
        if own
    }
    layout = Layout.of(sources, "good parts beside defects, which are the OOD sets")
    return replace(layout, ood=defects, has_defects=True)


def _objects(path: Path) -> list[Path]:
    """The folder itself if it has good parts, or its subfolders if they all have."""
    if not path.is_dir():
        return []
    if _parts(path):
        return [path]
    folders = [each for each in subfolders(path) if each.name.lower() != "ood" and any(find_images(each))]
    return folders if all(_parts(each) and not _is_split(each) for each in folders) else []


def _holders(folder: Path) -> list[Path]:
    inner = next((each for each in subfolders(folder) if each.name.lower() in _HOLDERS), None)
    return [folder, *(_holders(inner) if inner else [])]


def _parts(folder: Path) -> list[Path]:
    """The folders of good parts and of defects, or none if there are no good ones."""
    for holder in _holders(folder):
        inner = [each for each in subfolders(holder) if each.name.lower() != "ood" and not is_mask_folder(each.name)]
        parts = [each for each in inner if any(find_images(each))]
        if any(is_good(each.name) for each in parts) and not any(map(_is_split, parts)):
            return parts
    return []


def _is_split(folder: Path) -> bool:
    match = rules.SPLIT.fullmatch(folder.name.lower())
    return bool(match and not match["prefix"])


def with_defects_apart(layout: Layout, home: Path, root: DataRoot) -> Layout:
    """Any layout, with the classes that are defects as OOD sets, and with masks as masks."""
    classes = set(layout.train.labels or ())
    is_all_good = all(map(is_good, classes))
    tested = set(layout.labelled["test"].labels or ()) if "test" in layout.labelled else set()
    if not (root.defects or layout.has_defects or (is_all_good and tested - classes)):
        return layout
    if not root.learns_every_folder:
        layout = _replaced(layout, {split: without_masks(each, home) for split, each in layout.labelled.items()})
        layout = _moved_to_ood(layout)
        _refuse_good_parts_among(layout.ood, home)
    return replace(layout, ood=paired_with_masks(layout.ood, home))


def _refuse_good_parts_among(defects: dict[str, Source], home: Path) -> None:
    for name, source in defects.items():
        for folders in {_folders_below(Path(path), home) for path in source.paths}:
            if name in folders and any(each.lower() in rules.NORMAL for each in folders[folders.index(name) + 1 :]):
                raise OodloError(
                    f"{home.joinpath(*folders)} seems to hold good parts, and lies in the defects '{name}'. Lay the "
                    "folders out as train/good, test/good and test/DEFECT, or as good and DEFECT."
                )


def _moved_to_ood(layout: Layout) -> Layout:
    classes = sorted(set(layout.train.labels or ()))
    if layout.has_defects:
        return layout
    if not any(map(is_good, classes)):
        suspects = [name for name in classes if any(map(_DEFECT.fullmatch, _words(name)))]
        if suspects or not classes:
            raise OodloError(
                f"{layout.train.title} has no class named good, and {', '.join(suspects) or 'its masks'} would be "
                f"learnt as good parts. Put the good parts in a class named good. {_AS_CLASSES}"
            )
        return layout
    defects: dict[str, Source] = {}
    kept = {}
    for split, source in layout.labelled.items():
        labels = source.labels or ()
        kept[split] = replace(source.take(at for at, name in enumerate(labels) if is_good(name)), masks=None)
        for defect in sorted(name for name in set(labels) if not is_good(name)):
            own = replace(source.take(at for at, name in enumerate(labels) if name == defect), labels=None, groups=None)
            if earlier := defects.get(defect):
                own = _joined(earlier, own, defect)
            defects[defect] = own
    kind = f"{layout.kind}, whose defects are the OOD sets" if defects else layout.kind
    return replace(_replaced(layout, kept), ood=defects | layout.ood, kind=kind)


def _joined(first: Source, second: Source, name: str) -> Source:
    if first.array or second.array:  # Rows of two arrays cannot be one set.
        raise OodloError(f"The defect {name} is in {first.title} and in {second.title}. Put all of it in one of them.")
    masks = {**(first.masks or {}), **(second.masks or {})}
    return replace(first, items=[*first.paths, *second.paths], masks=masks)


def _replaced(layout: Layout, sources: dict[str, Source]) -> Layout:
    """A split that is left empty is held out instead."""
    return layout.with_splits({split: each if each or split == "train" else None for split, each in sources.items()})


def _warn_of_learnt_defects(path: Path) -> None:
    log.warning(
        "Warning: this ensemble has learnt every folder in %s as a class of good parts, defects and masks too. "
        "To learn the good parts alone, train a new one without `ensemble`.",
        path,
    )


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
    """Each set with the masks of all its images, or with none."""
    indexes = cache(_indexes_in)
    sets = {name: without_masks(source, root) for name, source in defects.items()}
    mask_files: dict[str, tuple[str, ...]] = {}
    in_folders: dict[str, tuple[str, ...]] = {}
    for name, source in defects.items():
        mask_files |= _masks_beside(source.paths) | dict(source.masks or {})
        for path in (each for each in sets[name].paths if each not in mask_files):
            homes = (home for home in Path(path).parents if home.is_relative_to(root))
            matches = (index.get(key) for home in homes for index in indexes(home) for key in _keys(Path(path), home))
            if files := next(filter(None, matches), None):
                in_folders[path] = tuple(files)
    claims = Counter(in_folders.values())
    mask_files |= {path: files for path, files in in_folders.items() if claims[files] == 1}

    paired = {}
    for name, source in sets.items():
        lacking = [path for path in source.paths if path not in mask_files]
        if lacking and any(path in mask_files or path in in_folders for path in source.paths):
            log.warning(
                "%s has no mask of its own, so no masks of %s are used. Name it as the others.", lacking[0], name
            )
        if source:
            paired[name] = replace(source, masks=None if lacking else {path: mask_files[path] for path in source.paths})
    return paired


def _folders_below(path: Path, root: Path) -> tuple[str, ...]:
    return path.parent.relative_to(root).parts if path.is_relative_to(root) else ()


def _masks_beside(paths: Iterable[str]) -> dict[str, tuple[str, ...]]:
    by_stem = {path.rpartition(".")[0]: path for path in paths}
    pairs = ((by_stem.get(_ENDING.sub("", stem)), path) for stem, path in by_stem.items() if _ENDING.search(stem))
    return {image: (mask,) for image, mask in pairs if image}


def _indexes_in(home: Path) -> list[_Index]:
    return [_index(folder) for folder in subfolders(home) if is_mask_folder(folder.name)]


def _index(folder: Path) -> _Index:
    """The masks by their paths without endings. In MVTec LOCO, a folder has the image's name, and holds several."""
    by_file: _Index = {}
    by_folder: _Index = {}
    for path in find_images(folder):
        above = Path(path).parent.relative_to(folder).parts
        stem = Path(path).stem
        stem = Path(stem).stem if is_image_name(stem) else _ENDING.sub("", stem)
        by_file.setdefault((*above, stem), []).append(path)
        by_folder.setdefault(above, []).append(path)
    return by_folder | by_file


def _keys(image: Path, home: Path) -> Iterator[tuple[str, ...]]:
    """Where a folder of masks in `home` might have the image's, from the most exact to the least."""
    above = image.parent.relative_to(home).parts
    yield from ((*above[start:], image.stem) for start in range(len(above)))
    yield from ((name, image.stem) for name in above)
    yield (image.stem,)
