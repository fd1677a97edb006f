"""The classes that the settings name, as numbers."""

from oodlo.config.sections import ClassLists, SplitSettings
from oodlo.data.images import Dataset
from oodlo.errors import OodloError, suggestion
from oodlo.method.partition import Parts, dealt_partition, explicit_partition, random_partition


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
