"""`data=folder`: a user's own images, from folders, archives, tables, image lists or arrays."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from oodlo.data.files.defect_layouts import with_defects_apart
from oodlo.data.files.grouping import DuplicateGroups
from oodlo.data.files.layouts import Place, read_layout, read_one_split, with_split
from oodlo.data.files.masks import Mask, with_masks
from oodlo.data.files.on_demand import is_too_large
from oodlo.data.files.sources import Layout, Source, check_faults, class_numbers
from oodlo.data.files.summary import size_lines, summary
from oodlo.data.files.survey import checked_sides, choose_preparation, survey
from oodlo.data.images import Dataset, ImageSet, Preparation
from oodlo.data.mapped import concatenated
from oodlo.data.root import DataRoot
from oodlo.data.splits import grouped_split
from oodlo.errors import OodloError, some_of
from oodlo.system.files import expanded

log = logging.getLogger(__name__)
_file_log = logging.getLogger("oodlo.traceback")  # It reaches the log file, and not the terminal.


def folder(
    data_root: DataRoot,
    root: str,
    test: str | None = None,
    image_size: int | Sequence[int] | None = None,
    channels: int | None = None,
    test_fraction: float = 0.2,
    validation: str | None = None,
    class_level: int | str | None = None,
    label_column: int | str | None = None,
    similar_names: str = "refuse",
    group_by: str | None = None,
    find_scenes: bool = True,
    layout: str | None = None,
    as_published: bool = False,
) -> Dataset:
    """A user's own images, in any of the layouts of docs/own-data.md.

    Args:
        data_root: the config's `paths`, `download` and `files`.
        root: a folder, a zip or tar file, a CSV table, an image list or an .npz file.
        test: the test images, if they are not under the root.
        image_size: a side, or [height, width].
        channels: 1 or 3.
        test_fraction: the share to hold out where there are no test images. With 0, nothing can be evaluated.
        validation: the validation images, if they are not under the root.
        class_level: which of nested folders are the classes: 1, 2 and so on, or `last`.
        label_column: of a table, where that is not clear.
        similar_names: `refuse`, `merge` or `keep` class names that differ only in case, spaces or Unicode form.
        group_by: a table's column, or a regular expression on the paths. Each group stays within one split.
        find_scenes: without `group_by`, keep together the images that seem to show one scene.
        layout: its name, in place of the first that fits.
        as_published: keep every test and OOD image, as a benchmark's published figures do, leaks and all.
    """
    if not 0 <= test_fraction < 1:
        raise OodloError(f"data.test_fraction must be between 0 and 1, not {test_fraction}.")
    path = _absolute(root)
    sides = checked_sides(image_size, channels)
    if data_root.folder_reader:
        test_path = None if test is None else _absolute(test)
        return data_root.folder_reader(data_root, path, test_path, sides, channels, test_fraction)
    place = Place(path, data_root, class_level, label_column, group_by)
    if data_root.in_memory:
        with_faults = (
            data_root.in_memory if layout == "classes" else with_defects_apart(data_root.in_memory, path, data_root)
        )
    else:
        data_root.mark_outputs_under(path)
        with_faults = read_layout(replace(place, layout=layout))
    if test is not None:
        with_faults = with_split(with_faults, "test", replace(place, path=_absolute(test)))
    if validation is not None:
        with_faults = with_split(with_faults, "validation", replace(place, path=_absolute(validation)))
    readable, records = _surveyed(with_faults, data_root)
    sources = readable.splits
    classes, labels = _labels(readable, similar_names, test_fraction)

    duplicates = DuplicateGroups(sources, records, labels, "loose_splits" in data_root.quirks)
    duplicates.report(group_by, classes)
    groups = duplicates.training_groups(group_by, find_scenes)
    has_defects = readable.has_defects or data_root.defects
    cleaned = [role for role in sources if role == "validation" or not (role == "train" or as_published)]
    clean = {role: np.arange(len(source)) for role, source in sources.items()}
    clean |= {role: _without(sources[role], role, duplicates.leaks(role, group_by, has_defects)) for role in cleaned}
    parts, origins = _parts(sources, labels, clean, groups, test_fraction)

    array = readable.train.array
    preparation = choose_preparation(records["train"], array.shape if array else None, sides, channels, data_root)
    on_demand = is_too_large(len(readable.train), preparation, data_root.max_decoded_gb)
    read = partial(_read, preparation=preparation, cache=data_root.cache, on_demand=on_demand)
    sets = {
        role: read(sources[source].take(rows.tolist())).labelled(labels[source][rows])
        for role, (source, rows) in parts.items()
    }
    train = sets["train"]
    scenes = groups[parts["train"][1]]
    held_out = None
    if "validation" in sets:
        held_out = len(train) + np.arange(len(sets["validation"]))
        copies = duplicates.copies_among("validation")["validation"][parts["validation"][1]]
        scenes = np.concatenate([scenes, scenes.max() + 1 + copies])
        train = concatenated([train, sets["validation"]], data_root.cache)
    ood = {name: read(source.take(clean[f"ood/{name}"].tolist())) for name, source in readable.ood.items()}
    if "test" in parts and any(images.masks for images in ood.values()):
        tested = sources[parts["test"][0]].take(parts["test"][1].tolist())
        sets["test"] = (
            sets["test"] if tested.array else with_masks(sets["test"], list(map(Mask, tested.paths)), preparation)
        )
    dataset = Dataset(
        train,
        sets.get("test", train),
        classes,
        ood=ood,
        preparation=preparation,
        scenes=scenes,
        validation_rows=held_out,
        test_is_held_out="test" not in sources,
    )
    sizes = size_lines(records["train"], preparation, None if sides else data_root.inputs)
    log.info(
        "%s", summary(with_faults.train.title if data_root.in_memory else path, with_faults, dataset, origins, sizes)
    )
    return dataset


def _absolute(path: object) -> Path:
    return expanded(str(path)).absolute()


def _surveyed(layout: Layout, root: DataRoot) -> tuple[Layout, dict[str, np.ndarray]]:
    """The layout without its unreadable images, and a record of each image that is left."""
    surveys = {role: survey(source, root.cache) for role, source in layout.splits.items()}
    faults = sorted({fault for _, own in surveys.values() for fault in own})
    check_faults(faults, root.skip_unreadable)
    layout = layout.without(faults) if faults else layout
    if empty := [source.title for source in layout.splits.values() if not source]:
        raise OodloError(f"{empty[0]} has no readable images. Replace them, or remove it.")
    return layout, {role: records for role, (records, _) in surveys.items()}


def _labels(layout: Layout, similar_names: str, test_fraction: float) -> tuple[list[str], dict[str, np.ndarray]]:
    """The classes, and the class numbers of each source that has labels."""
    labelled = {role: source for role, source in layout.splits.items() if source.labels}
    spellings = (name for source in labelled.values() for name in source.labels or ())
    classes, numbers = class_numbers(layout.train.labels or (), spellings, similar_names, layout.train.title)
    for source in labelled.values():
        if unknown := sorted(set(source.labels or ()) - numbers.keys()):
            training = "its training part" if source.title == layout.train.title else layout.train.title
            raise OodloError(
                f"{source.title} has classes that {training} lacks: {some_of(unknown)}. If a name is "
                "misspelt, correct it. If they are new classes, add training images, or move them to ood/NAME."
            )
    labels = {role: np.array([numbers[name] for name in source.labels or ()]) for role, source in labelled.items()}
    held_out = {"validation": "validate"} | ({"test": "test"} if test_fraction else {})
    uses = ["train", *(verb for split, verb in held_out.items() if split not in layout.labelled)]
    least = max(2, len(uses))
    counts = np.bincount(labels["train"])
    if rare := [f"{name} ({count})" for name, count in zip(classes, counts, strict=True) if count < least]:
        raise OodloError(
            f"These classes have too few images: {some_of(rare)}. Each needs at least {least}, to "
            f"{' and '.join(uses)} on. Add images, or remove the classes."
        )
    return classes, labels


def _parts(
    sources: Mapping[str, Source],
    labels: Mapping[str, np.ndarray],
    clean: Mapping[str, np.ndarray],
    groups: np.ndarray,
    test_fraction: float,
) -> tuple[dict[str, tuple[str, np.ndarray]], dict[str, str]]:
    """For each split, the source and the rows that it is made of, and where it comes from in words."""
    parts = {"train": ("train", np.arange(len(groups)))}
    origins = {"validation": "held out of the training images", "test": "held out of the training images"}
    if "test" not in sources and not test_fraction:
        del origins["test"]
    elif "test" not in sources:
        staying, tested = grouped_split(labels["train"], groups, test_fraction, seed=0, must_stay=2)
        parts = {"train": ("train", staying), "test": ("train", tested)}
        if not len(tested):
            raise OodloError(
                "No test images can be held out: each class's images are all copies or all of one group. "
                "Add other images, or give test images as data.test."
            )
    for role in (each for each in ("validation", "test") if each in sources):
        parts[role] = role, clean[role]
        origins[role] = f"{len(clean[role])} images from {sources[role].title}"
    return parts, origins


def _without(source: Source, role: str, leaked: np.ndarray) -> np.ndarray:
    if leaked.all():
        raise OodloError(
            f"Every {role} image is identical to an in-distribution image of another split, or nearly, or is of its "
            f"group. Give other {role} images."
        )
    for at in np.flatnonzero(leaked):
        _file_log.info("Left out of the %s images: %s", role, source.name(int(at)))
    return np.flatnonzero(~leaked)


def _read(source: Source, preparation: Preparation, cache: Path, on_demand: bool) -> ImageSet:
    images, faults = source.load(preparation, cache, on_demand)
    check_faults(faults, skip=False)
    assert images is not None
    if not source.masks:
        return images
    return with_masks(images, [Mask(path, source.masks[path]) for path in source.paths], preparation)


def load_labelled(path: Path, classes: Sequence[str], preparation: Preparation, root: DataRoot) -> ImageSet:
    """It may lack some of the classes."""
    source = read_one_split(Place(path, root)).train
    by_number = {str(number): name for number, name in enumerate(classes)}
    if source.array and set(source.labels or ()) <= by_number.keys() and not any(map(str.isdecimal, classes)):
        source = replace(source, labels=[by_number[name] for name in source.labels or ()])  # As in CIFAR-10-C.
    similar = (
        "refuse" if set(source.labels or ()) - set(classes) else "keep"
    )  # Spellings matter only where they differ.
    known, numbers = class_numbers(classes, source.labels or (), similar, source.title)
    if unknown := sorted(set(source.labels or ()) - numbers.keys()):
        raise OodloError(
            f"{source.title} has classes that the training images lack: {some_of(unknown)}. Name them as "
            f"those are, such as '{classes[0]}'. Images of new classes belong in ood.sets."
        )
    images, faults = source.load(preparation, root.cache, is_too_large(len(source), preparation, root.max_decoded_gb))
    check_faults(faults, root.skip_unreadable and images is not None)
    assert images is not None
    positions = {name: at for at, name in enumerate(classes)}
    return images.labelled(np.array([positions[known[numbers[name]]] for name in source.without(faults).labels or ()]))
