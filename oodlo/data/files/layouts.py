"""The layouts that `data.root` may have, in the order in which they are tried. What is ambiguous is refused."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from oodlo.data.files import layout_rules as rules
from oodlo.data.files.defect_layouts import (
    good_beside_defects,
    has_good_beside_defects,
    is_mask_folder,
    with_defects_apart,
)
from oodlo.data.files.layout_rules import LAST, LENIENT, nested_source
from oodlo.data.files.sources import (
    ARRAY_SUFFIXES,
    LIST_SUFFIXES,
    Layout,
    Source,
    array_layout,
    class_name,
    loose_images,
    ood_sources,
    open_source,
    subfolders,
)
from oodlo.data.files.tables import TABLE_SUFFIXES, NoImagesError, Table, read_table
from oodlo.data.files.unpacking import is_archive, unpacked
from oodlo.data.files.walk import composed, find_images
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError, suggestion

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Place:
    """A file or folder to read, with the user's answers where the files alone are not clear."""

    path: Path
    root: DataRoot
    class_level: int | str | None = None
    label_column: int | str | None = None
    group_by: str | None = None
    layout: str | None = None

    @cached_property
    def ood(self) -> Path | None:
        return next((each for each in self._subfolders if each.name.lower() == "ood"), None)

    @cached_property
    def folders(self) -> list[Path]:
        return [each for each in self._subfolders if each != self.ood and rules.holds_data(each)]

    @cached_property
    def splits(self) -> dict[str, list[Path]]:
        return rules.split_entries(self.path, self.folders) if self.path.is_dir() and self.layout != "classes" else {}

    @cached_property
    def table(self) -> Path | None:
        return self.path if self.path.is_file() else _only_table(self, self.folders)

    @property
    def level(self) -> int | str | None:
        return self.class_level or (LENIENT if self.root.learns_every_folder else None)

    @property
    def home(self) -> Path:
        return self.path if self.path.is_dir() else self.path.parent

    @property
    def _subfolders(self) -> list[Path]:
        return subfolders(self.path) if self.path.is_dir() else []


def read_layout(place: Place) -> Layout:
    """The first layout that fits, or the one that `data.layout` names."""
    if place.layout not in (None, *LAYOUTS):
        raise OodloError(
            f"There is no data.layout={place.layout}. {suggestion(str(place.layout), LAYOUTS.keys() - {_WRAPPER})}"
        )
    if not place.path.exists():
        raise OodloError(f"{place.path} does not exist. Correct the path.")
    if is_archive(place.path):
        place = replace(place, path=unpacked(place.path, place.root.cache, place.root.max_unpacked_gb))
    for name, rule in LAYOUTS.items():
        if (place.layout in (None, name) or name == _WRAPPER) and rule.fits(place):
            layout = rule.read(place)
            ood = layout.ood | (ood_sources(place.ood, place.root) if place.ood else {})
            folder = layout.folder or (place.path if place.path.is_dir() else None)
            layout = replace(layout, ood=ood, folder=folder)
            is_final = name == _WRAPPER or place.layout == "classes"
            return layout if is_final else with_defects_apart(layout, place.home, place.root)
    raise OodloError(f"{place.path} does not have data.layout={place.layout}. Leave that out to have it recognised.")


def with_split(layout: Layout, role: str, place: Place) -> Layout:
    """The layout, with all that is in a place as its `test` or `validation` images. Defects there are OOD sets."""
    own = read_one_split(place)
    layout = replace(layout, ood=own.ood | layout.ood if place.root.defects else layout.ood)
    return layout.with_splits({role: own.train})


def read_one_split(place: Place) -> Layout:
    layout = read_layout(place)
    if any(layout.labelled.get(split) for split in ("test", "validation")):
        raise OodloError(f"{place.path} has splits of its own. Name the one that is meant.")
    return layout


def _has_wrapper(place: Place) -> bool:
    return (
        len(place.folders) == 1 and not (place.ood or loose_images(place.path)) and rules.is_wrapper(place.folders[0])
    )


def _has_splits_in_each_class(place: Place) -> bool:
    return bool(place.folders) and all("train" in rules.split_entries(each, subfolders(each)) for each in place.folders)


def _classes(place: Place) -> Layout:
    loose = loose_images(place.path)
    if place.root.defects and loose and not place.folders:
        return Layout({"train": Source(str(place.path), loose, ["good"] * len(loose))}, "a folder of good parts")
    others = [place.ood, *(entry for entries in place.splits.values() for entry in entries)]
    if not place.layout:
        rules.refuse_masks(place.path, place.folders)
    train = nested_source(place.path, [each for each in subfolders(place.path) if each not in others], place.level)
    sources = {role: _split(place, entries, role) for role, entries in place.splits.items()}
    return Layout.of(sources | {"train": train}, "a folder for each class")


def _splits(place: Place) -> Layout:
    path = place.path
    splits = place.splits
    train = splits["train"]
    others = [each.name for each in place.folders if each not in train and not rules.MASKS.fullmatch(each.name)]
    is_alone = len(splits) == 1 and all(each.is_dir() for each in train)
    if is_alone and others and not place.layout and not _only_table(place, train):
        raise OodloError(
            f"{path} holds {train[0].name}/ beside {', '.join(others[:3])}. If that is the training set, give "
            f"data.root={train[0]}. If it is a class, rename it, or add data.layout=classes."
        )
    if len(train) == 1 and train[0].is_dir() and not subfolders(train[0]) and not rules.tables_in(train[0]):
        table = _only_table(place, train)
        if not table:
            raise OodloError(
                f"{train[0]} has no class folders and no CSV file of labels. Sort its images into a folder for "
                "each class, even if there is only one, or add a table of files and labels."
            )
        return _from_file(place, table, [path] if _spans_splits(place, table) else train, splits)
    if len(train) == 1 and train[0].suffix.lower() in TABLE_SUFFIXES and len(splits) == 1:
        return _from_file(place, train[0], [path])
    place = replace(place, class_level=place.class_level or _listed_level(place, train))
    return Layout.of({role: _split(place, entries, role) for role, entries in splits.items()}, "splits by name")


def _spans_splits(place: Place, table: Path) -> bool:
    """Whether one table labels the images of several split folders."""
    with suppress(OodloError):
        paths = _table(place, table, [place.path]).paths
        homes = [f"{entry}/" for entry, *_ in place.splits.values()]
        labelled = {home for home in homes for path in paths if path.startswith(home)}
        return len(labelled) > 1
    return False


def _split(place: Place, entries: Sequence[Path], role: str) -> Source | None:
    """A folder, a file, or a folder with the file that labels it. None if it has no labels."""
    folders, files = _folders_and_files(entries)
    if len(folders) > 1 or len(files) > 1 or (folders and files and files[0].suffix.lower() == ".npz"):
        raise _two_readings(entries, role)
    if folders and subfolders(folders[0]) and not rules.tables_in(folders[0]):
        inner = subfolders(folders[0])
        if len(inner) == 1 and rules.SPLIT.fullmatch(inner[0].name.lower()):  # As in train/train/.
            return _split(place, [inner[0], *files], role)
        trained = [each.name for home in place.splits.get("train", ()) if home.is_dir() for each in subfolders(home)]
        is_holder = files or (inner[0].name == "images" and role != "train" and "images" not in trained)
        if not (is_holder and len(inner) == 1):  # One folder, such as images/, is no class.
            rules.refuse_masks(folders[0], inner)
            source = nested_source(folders[0], inner, place.level, may_be_empty=role != "train")
            if files and not _agrees(place, files[0], source):
                raise _two_readings(entries, role)
            return source
    file = next(iter([*files, *(table for folder in folders for table in rules.tables_in(folder))]), None)
    listed = file and _file_source(place, file, [*folders, file.parent], needs_labels=role == "train")
    if not listed:
        log.warning("%s has no labels, so it is not used. `oodlo predict` can judge its images.", entries[0])
    return listed or None


def _listed_level(place: Place, entries: Sequence[Path]) -> str | None:
    """A list beside nested folders tells that the innermost ones are the classes, if its labels are theirs."""
    folders, files = _folders_and_files(entries)
    with suppress(OodloError):
        if len(folders) == len(files) == 1:
            innermost = nested_source(folders[0], subfolders(folders[0]), LAST)
            return LAST if _agrees(place, files[0], innermost, same_classes=True) else None
    return None


def _agrees(place: Place, file: Path, source: Source, same_classes: bool = False) -> bool:
    """Whether a list has the same images as some class folders, and labels that fit them."""
    by_path = dict(zip(source.paths, source.labels or (), strict=True))
    try:
        table = _table(place, file, [Path(source.title)]) if rules.is_table(file) else None
        listed = table or open_source(file, place.root, labelled=True)
    except OodloError:
        return False
    columns = listed.columns.values() if isinstance(listed, Table) else [listed.labels or []]
    if set(listed.paths) != set(by_path):
        return False
    counts = [(len(set(zip(map(by_path.get, listed.paths), cells, strict=True))), len(set(cells))) for cells in columns]
    own = len(set(by_path.values()))
    chosen = place.class_level and not same_classes
    return any(pairs == labels == own or (chosen and pairs in (labels, own)) for pairs, labels in counts)


def _only_table(place: Place, folders: Sequence[Path]) -> Path | None:
    """The table or list in a folder that labels its images. With class folders, one that agrees is not needed."""
    path = place.path
    tables = []
    flat = len(folders) < 2
    # Without the table there would be one class, named `images` or the like.
    needed = flat and not any(map(subfolders, folders))
    faults = []
    for file in rules.tables_in(path):
        try:
            source = _file_source(place, file, [*folders, path] if flat else [path], needs_labels=needed)
        except OodloError as error:
            faults.append(error)
            continue
        if source and (flat or not _labels_are_folders(source, len(folders))):
            tables.append(file)
    if len(tables) > 1:
        raise OodloError(f"{' and '.join(map(str, tables))} could each hold the labels. Give one of them as data.root.")
    if needed and faults and not tables:
        fault = min(faults, key=lambda each: isinstance(each, NoImagesError))
        raise OodloError(f"{fault} If it is not meant to label the images, move it away.") from fault
    for fault in faults:
        if not isinstance(fault, NoImagesError):
            log.warning("A table is passed over. %s", fault)
    return next(iter(tables), None)


def _labels_are_folders(source: Source, folder_count: int) -> bool:
    pairs = set(zip(source.labels or (), (Path(each).parent for each in source.paths), strict=True))
    return len(pairs) == len(set(source.labels or ())) == folder_count


def _from_file(
    place: Place, file: Path, folders: Sequence[Path], splits: dict[str, list[Path]] | None = None
) -> Layout:
    source = _file_source(place, file, folders, needs_labels=True)
    assert source is not None
    if not rules.is_table(file):
        return Layout({"train": source}, "an image list")
    table = _table(place, file, folders)
    first = {path: row for row, path in reversed(list(enumerate(table.paths)))}
    if table.splits:
        roles = [rules.role_of(table.splits[first[path]], file) for path in source.paths]
    else:
        homes = {f"{entries[0]}/": role for role, entries in (splits or {}).items()}
        roles = [
            next((role for home, role in homes.items() if path.startswith(home)), "train") for path in source.paths
        ]
    if "train" not in roles:
        raise OodloError(f"No row of {file} is for training. Mark some as train.")
    sources: dict[str, Source | None] = {
        role: source.take(at for at, each in enumerate(roles) if each == role) for role in set(roles)
    }
    sources |= {role: _split(place, entries, role) for role, entries in (splits or {}).items() if role not in sources}
    return Layout.of(sources, f"a table of labels, {file.name}")


def _table(place: Place, file: Path, folders: Sequence[Path]) -> Table:
    return read_table(file, [place.root.list_root] if place.root.list_root else folders, place.root.encoding)


def _file_source(place: Place, file: Path, folders: Sequence[Path], needs_labels: bool) -> Source | None:
    if not rules.is_table(file):
        if not needs_labels and file.suffix.lower() in LIST_SUFFIXES and not rules.has_labels(file, place.root):
            return None
        return open_source(file, place.root, labelled=True)
    table = _table(place, file, folders)
    labels = table.labels(place.label_column, place.group_by)
    if labels is None:
        if needs_labels:
            raise OodloError(f"{file} has no column of labels. Add one.")
        return None
    rows: dict[str, int] = {}
    for row, path in enumerate(table.paths):
        if labels[rows.setdefault(path, row)] != labels[row]:
            raise OodloError(f"In {file}, {path} has the labels '{labels[rows[path]]}' and '{labels[row]}'. Keep one.")
    names = {label: class_name(label, str(file)) for label in set(labels)}
    source = Source(
        str(file), table.paths, [names[label] for label in labels], groups=table.columns.get(place.group_by or "")
    )
    if table.masks and place.root.defects:
        source = replace(source, masks=table.masks)
    return source.take(rows.values())


def _categories(folders: Sequence[Path], root: DataRoot) -> Layout:
    """Each folder is a class with splits of its own. In MVTec's layout, the test defects are OOD."""
    by_split: dict[str, list[tuple[str, str]]] = {}
    for folder in folders:
        splits = rules.split_entries(folder, subfolders(folder))
        name = composed(folder.name)
        anomalies = rules.is_anomaly_set(splits)
        if anomalies and (folder / "test_public").is_dir() and not root.learns_every_folder:  # MVTec AD 2.
            splits.setdefault("test", [folder / "test_public"])
        for role, (entry, *_) in splits.items():
            if entry.is_file() or (subfolders(entry) and not anomalies):
                raise OodloError(f"Each folder in {folder.parent} is a data set. Choose one: data.root={folder}")
            for part in [each for each in subfolders(entry) if not is_mask_folder(each.name)] or [entry]:
                is_defect = anomalies and part.name.lower() not in rules.NORMAL
                defect = f"{name}_{part.name}" if len(folders) > 1 else part.name
                by_split.setdefault(f"ood/{defect}" if is_defect else role, []).extend(
                    (path, name) for path in find_images(part)
                )
    title = str(folders[0].parent if len(folders) > 1 else folders[0])
    sources = {
        role: Source(title, [path for path, _ in rows], [name for _, name in rows])
        for role, rows in by_split.items()
        if rows
    }
    ood = {role[4:]: replace(source, labels=None) for role, source in sources.items() if role.startswith("ood/")}
    kind = (
        "MVTec's layout, whose test defects are the OOD sets" if ood else "a folder for each class, with splits in each"
    )
    return replace(Layout.of(sources, kind), ood=ood, has_defects=bool(ood))


def _two_readings(entries: Sequence[Path], role: str) -> OodloError:
    return OodloError(
        f"{' and '.join(map(str, entries))} could each be the {role} images, and they differ. Move one away, or name "
        "the ones that are meant as data.root, data.validation and data.test."
    )


def _folders_and_files(entries: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    return [each for each in entries if each.is_dir()], [each for each in entries if not each.is_dir()]


class Rule(NamedTuple):
    fits: Callable[[Place], object]
    read: Callable[[Place], Layout]


_WRAPPER = "wrapper"  # One folder around any of the others, as archives often have.
LAYOUTS = {
    "arrays": Rule(lambda at: at.path.suffix.lower() in ARRAY_SUFFIXES, lambda at: array_layout(at.path, at.root)),
    "defects": Rule(lambda at: has_good_beside_defects(at.path, at.root), lambda at: good_beside_defects(at.path)),
    "mvtec": Rule(
        lambda at: "train" in at.splits and rules.is_anomaly_set(at.splits), lambda at: _categories([at.path], at.root)
    ),
    "splits": Rule(lambda at: "train" in at.splits, _splits),
    "table": Rule(lambda at: at.table, lambda at: _from_file(at, at.table or at.path, [at.home])),
    _WRAPPER: Rule(_has_wrapper, lambda at: read_layout(replace(at, path=at.folders[0]))),
    "class_splits": Rule(_has_splits_in_each_class, lambda at: _categories(at.folders, at.root)),
    "classes": Rule(lambda at: at.path.is_dir(), _classes),
}
