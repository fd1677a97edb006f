"""Recognise how the images under `data.root` are laid out. What could be read in two ways is refused."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from oodlo.data.files.class_folders import LAST, nested_source
from oodlo.data.files.layout import Layout, array_layout, ood_sources
from oodlo.data.files.names import class_name
from oodlo.data.files.signs import (
    MASKS,
    NORMAL,
    SPLIT,
    has_labels,
    holds_data,
    is_anomaly_set,
    is_table,
    is_wrapper,
    refuse_masks,
    role_of,
    split_entries,
    tables_in,
)
from oodlo.data.files.sources import LIST_SUFFIXES, Source, loose_pictures, open_source, subfolders
from oodlo.data.files.tables import TABLE_SUFFIXES, NoPicturesError, Table, read_table
from oodlo.data.files.unpacking import is_archive, unpacked
from oodlo.data.files.walk import composed, find_pictures
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recogniser:
    """The user's answers, where the files alone are not clear."""

    root: DataRoot
    class_level: int | str | None = None
    label_column: int | str | None = None
    group_by: str | None = None

    def layout(self, path: Path) -> Layout:
        if not path.exists():
            raise OodloError(f"{path} does not exist. Correct the path.")
        if is_archive(path):
            path = unpacked(path, self.root.cache, self.root.max_unpacked_gb)
        if path.is_file():
            return (
                array_layout(path, self.root) if path.suffix.lower() == ".npz" else self._from_file(path, [path.parent])
            )
        return replace(self._from_folder(path), folder=path)

    def labelled(self, path: Path) -> Source:
        """All of one split."""
        layout = self.layout(path)
        if layout.test or layout.validation:
            raise OodloError(f"{path} has splits of its own. Name the one that is meant.")
        return layout.train

    def _from_folder(self, path: Path) -> Layout:
        ood = next((each for each in subfolders(path) if each.name.lower() == "ood"), None)
        folders = [each for each in subfolders(path) if each != ood and holds_data(each)]
        splits = split_entries(path, folders)
        if "train" in splits:
            layout = self._from_splits(path, splits, folders)
        elif table := self._only_table(path, folders):
            layout = self._from_file(table, [path])
        elif len(folders) == 1 and not (ood or loose_pictures(path)) and is_wrapper(folders[0]):
            return self._from_folder(folders[0])
        elif folders and all("train" in split_entries(each, subfolders(each)) for each in folders):
            layout = self._from_categories(folders)
        else:
            others = [entry for entries in splits.values() for entry in entries]
            classes = [each for each in subfolders(path) if each != ood and each not in others]
            refuse_masks(path, folders)
            layout = Layout(nested_source(path, classes, self.class_level), kind="a folder for each class")
            layout = replace(layout, **{role: self._split(entries, role) for role, entries in splits.items()})  # type: ignore[arg-type]
        return replace(layout, ood=layout.ood | ood_sources(ood, self.root)) if ood else layout

    def _from_splits(self, path: Path, splits: dict[str, list[Path]], folders: Sequence[Path]) -> Layout:
        train = splits["train"]
        others = [each for each in folders if each not in train and not MASKS.fullmatch(each.name)]
        if len(splits) == 1 and all(each.is_dir() for each in train) and others and not self._only_table(path, train):
            raise OodloError(
                f"{path} holds {train[0].name}/ beside {', '.join(each.name for each in others[:3])}. If that is the "
                f"training set, give data.root={train[0]}. If it is a class, rename it."
            )
        if len(train) == 1 and train[0].is_dir() and not subfolders(train[0]) and not tables_in(train[0]):
            if not (table := self._only_table(path, train)):
                raise OodloError(
                    f"{train[0]} has no class folders and no CSV file of labels. Sort its pictures into a folder for "
                    "each class, even if there is only one, or add a table of files and labels."
                )
            return self._from_file(
                table, [path] if len(splits) > 1 and self._spans(table, path, splits) else train, splits
            )
        if is_anomaly_set(splits):
            return self._from_categories([path])
        if len(train) == 1 and train[0].suffix.lower() in TABLE_SUFFIXES and len(splits) == 1:
            return self._from_file(train[0], [path])
        chosen = replace(self, class_level=self.class_level or self._listed_level(train))
        sources = {role: chosen._split(entries, role) for role, entries in splits.items()}
        return Layout(**sources, kind="splits by name")  # type: ignore[arg-type]

    def _spans(self, table: Path, path: Path, splits: dict[str, list[Path]]) -> bool:
        """Whether one table labels the pictures of several split folders."""
        with suppress(OodloError):
            paths = self._table(table, [path]).paths
            return (
                len({role for role, (entry, *_) in splits.items() for each in paths if each.startswith(f"{entry}/")})
                > 1
            )
        return False

    def _split(self, entries: Sequence[Path], role: str) -> Source | None:
        """A folder, a file, or a folder with the file that labels it. None if it has no labels."""
        folders, files = ([each for each in entries if each.is_dir() == kind] for kind in (True, False))
        if len(folders) > 1 or len(files) > 1 or (folders and files and files[0].suffix.lower() == ".npz"):
            raise _two_readings(entries, role)
        if folders and subfolders(folders[0]) and not tables_in(folders[0]):
            inner = subfolders(folders[0])
            if len(inner) == 1 and SPLIT.fullmatch(inner[0].name.lower()):  # As in train/train/.
                return self._split([inner[0], *files], role)
            if not (files and len(inner) == 1):  # One folder, such as images/, is no class.
                refuse_masks(folders[0], inner)
                source = nested_source(folders[0], inner, self.class_level, may_be_empty=role != "train")
                if files and not self._agrees(files[0], source):
                    raise _two_readings(entries, role)
                return source
        file = next(iter([*files, *(table for folder in folders for table in tables_in(folder))]), None)
        listed = file and self._file_source(file, [*folders, file.parent], needs_labels=role == "train")
        if not listed:
            log.warning("%s has no labels, so it is not used. `oodlo predict` can judge its pictures.", entries[0])
        return listed or None

    def _listed_level(self, entries: Sequence[Path]) -> str | None:
        """A list beside nested folders tells that the innermost ones are the classes, if its labels are theirs."""
        folders, files = ([each for each in entries if each.is_dir() == kind] for kind in (True, False))
        with suppress(OodloError):
            if len(folders) == len(files) == 1:
                return (
                    LAST
                    if self._agrees(files[0], nested_source(folders[0], subfolders(folders[0]), LAST), True)
                    else None
                )
        return None

    def _agrees(self, file: Path, source: Source, same_classes: bool = False) -> bool:
        """Whether a list has the same pictures as some class folders, and labels that fit them."""
        by_path = dict(zip(source.paths, source.labels or (), strict=True))
        try:
            table = self._table(file, [Path(source.title)]) if is_table(file) else None
            listed = table or open_source(file, self.root, labelled=True)
        except OodloError:
            return False
        columns = listed.columns.values() if isinstance(listed, Table) else [listed.labels or []]
        if set(listed.paths) != set(by_path):
            return False
        counts = [
            (len(set(zip(map(by_path.get, listed.paths), cells, strict=True))), len(set(cells))) for cells in columns
        ]
        own = len(set(by_path.values()))
        chosen = self.class_level and not same_classes
        return any(pairs == labels == own or (chosen and pairs in (labels, own)) for pairs, labels in counts)

    def _only_table(self, path: Path, folders: Sequence[Path]) -> Path | None:
        """The table or list in a folder that labels its pictures. With class folders, one that agrees is not needed."""
        found = []
        flat = len(folders) < 2
        # Without the table there would be one class, named `images` or the like.
        needed = flat and not any(map(subfolders, folders))
        faults = []
        for file in tables_in(path):
            try:
                source = self._file_source(file, [*folders, path] if flat else [path], needs_labels=needed)
            except OodloError as error:
                faults.append(error)
                continue
            by_folder = source and len(
                {*zip(source.labels or (), (Path(each).parent for each in source.paths), strict=True)}
            )
            if source and (flat or by_folder != len(folders) or len(set(source.labels or ())) != len(folders)):
                found.append(file)
        if len(found) > 1:
            raise OodloError(
                f"{' and '.join(map(str, found))} could each hold the labels. Give one of them as data.root."
            )
        if needed and faults and not found:
            fault = min(faults, key=lambda each: isinstance(each, NoPicturesError))
            raise OodloError(f"{fault} If it is not meant to label the pictures, move it away.") from fault
        for fault in faults:
            if not isinstance(fault, NoPicturesError):
                log.warning("A table is passed over. %s", fault)
        return next(iter(found), None)

    def _from_file(self, file: Path, folders: Sequence[Path], splits: dict[str, list[Path]] | None = None) -> Layout:
        source = self._file_source(file, folders, needs_labels=True)
        assert source is not None
        if not is_table(file):
            return Layout(source, kind="an image list")
        table = self._table(file, folders)
        first = {path: row for row, path in reversed(list(enumerate(table.paths)))}
        if table.splits:
            roles = [role_of(table.splits[first[path]], file) for path in source.paths]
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
        sources |= {role: self._split(entries, role) for role, entries in (splits or {}).items() if role not in sources}
        return Layout(**sources, kind=f"a table of labels, {file.name}")  # type: ignore[arg-type]

    def _table(self, file: Path, folders: Sequence[Path]) -> Table:
        return read_table(file, [self.root.list_root] if self.root.list_root else folders, self.root.encoding)

    def _file_source(self, file: Path, folders: Sequence[Path], needs_labels: bool) -> Source | None:
        if not is_table(file):
            if not needs_labels and file.suffix.lower() in LIST_SUFFIXES and not has_labels(file, self.root):
                return None
            return open_source(file, self.root, labelled=True)
        table = self._table(file, folders)
        if (labels := table.labels(self.label_column, self.group_by)) is None:
            if needs_labels:
                raise OodloError(f"{file} has no column of labels. Add one.")
            return None
        rows: dict[str, int] = {}
        for row, path in enumerate(table.paths):
            if labels[rows.setdefault(path, row)] != labels[row]:
                raise OodloError(
                    f"In {file}, {path} has the labels '{labels[rows[path]]}' and '{labels[row]}'. Keep one."
                )
        names = {label: class_name(label, str(file)) for label in set(labels)}
        source = Source(
            str(file), table.paths, [names[label] for label in labels], groups=table.columns.get(self.group_by or "")
        )
        return source.take(rows.values())

    def _from_categories(self, folders: Sequence[Path]) -> Layout:
        """Each folder is a class with splits of its own. In MVTec's layout, the test defects are OOD."""
        found: dict[str, list[tuple[str, str]]] = {}
        for folder in folders:
            splits, name = split_entries(folder, subfolders(folder)), composed(folder.name)
            anomalies = is_anomaly_set(splits)
            for role, (entry, *_) in splits.items():
                if entry.is_file() or (subfolders(entry) and not anomalies):
                    raise OodloError(f"Each folder in {folder.parent} is a data set. Choose one: data.root={folder}")
                for part in subfolders(entry) or [entry]:
                    is_defect = anomalies and part.name.lower() not in NORMAL
                    defect = f"{name}_{part.name}" if len(folders) > 1 else part.name
                    found.setdefault(f"ood/{defect}" if is_defect else role, []).extend(
                        (path, name) for path in find_pictures(part)
                    )
        title = str(folders[0].parent if len(folders) > 1 else folders[0])
        sources = {
            role: Source(title, [path for path, _ in rows], [name for _, name in rows])
            for role, rows in found.items()
            if rows
        }
        ood = {role[4:]: replace(sources.pop(role), labels=None) for role in list(sources) if role.startswith("ood/")}
        kind = (
            "MVTec's layout, whose test defects are the OOD sets"
            if ood
            else "a folder for each class, with splits in each"
        )
        return Layout(sources["train"], sources.get("test"), sources.get("validation"), ood, kind)


def _two_readings(entries: Sequence[Path], role: str) -> OodloError:
    return OodloError(
        f"{' and '.join(map(str, entries))} could each be the {role} images, and they differ. Move one away, or name "
        "the ones that are meant as data.root, data.validation and data.test."
    )
