"""The classes that the settings name, as numbers."""

import re
from collections.abc import Sequence

from oodlo.data.images import Dataset
from oodlo.errors import OodloError, suggestion
from oodlo.method.partition import Parts, dealt_partition, explicit_partition, random_partition
from oodlo.runner.config.sections import ClassLists, SplitSettings


def partition_of(split: SplitSettings, dataset: Dataset) -> Parts:
    count = len(dataset.classes)
    if split.method == "plain":
        return ((),) * split.k
    if split.parts is not None:
        return explicit_partition(listed_classes(split.parts, dataset, "split.parts"), count)
    if split.method == "random":
        return random_partition(count, split.k, split.seed)
    groups = dataset.groups if split.groups is None else listed_classes(split.groups, dataset, "split.groups")
    if groups is None:
        raise OodloError(
            "This data has no groups of similar classes of its own. "
            "List them by name or number, as in split.groups=[[cat,dog],[ship,truck]]."
        )
    return dealt_partition(groups, count, split.k, split.seed)


def listed_classes(lists: ClassLists, dataset: Dataset, key: str) -> list[list[int]]:
    numbers = {name: number for number, name in enumerate(dataset.classes)}

    def number(entry: int | str) -> int:
        # Where classes are named by numerals, as digits are, a number means the class of that name.
        if str(entry) in numbers:
            return numbers[str(entry)]
        if isinstance(entry, int) and not all(name.isdecimal() for name in numbers):
            return entry
        raise OodloError(f"{key} names the class '{entry}', which the data lacks. {suggestion(str(entry), numbers)}")

    return [list(map(number, entries)) for entries in lists]


def named_order(labels: Sequence[str], classes: Sequence[str]) -> list[int | str] | None:
    """The data's classes in the order of a model's own labels. None if those are other names, such as LABEL_0."""

    def plain(name: str) -> str:
        return re.sub(r"[\s_-]+", " ", name.casefold())

    by_name = {plain(name): name for name in classes} | {name: name for name in classes}
    matched = [by_name.get(label, by_name.get(plain(label))) for label in labels]
    if len(labels) != len(classes) or 2 * matched.count(None) > len(matched):
        return None
    if set(matched) == set(classes):
        return list(map(str, matched))
    if any(name not in (None, own) for name, own in zip(matched, classes, strict=True)):
        others = ", ".join(label for label, name in zip(labels, matched, strict=True) if name is None)
        raise OodloError(
            f"The model's id2label has another order than the data's classes, and names that the data lacks: {others}. "
            "List the data's classes in the logits' order as checkpoint.classes."
        )
    return None
