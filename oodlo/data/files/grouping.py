"""Which of a user's images belong together, and which of the user's own splits share some."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from oodlo.data.files.near_duplicates import chained_classes, duplicate_groups, joined, scene_groups
from oodlo.data.files.sources import Source
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

_FEWEST_GROUPS = 3  # One each to train, validate and test on.
_ROBOFLOW = re.compile(r"(.*)\.rf\.[0-9a-f]{16,}\.\w+")  # Its augmented versions of one source.


class DuplicateGroups:
    """`copies` has a number for each image of each source, which its copies share across all of them."""

    def __init__(
        self, sources: Mapping[str, Source], records: Mapping[str, np.ndarray], labels: Mapping[str, np.ndarray]
    ) -> None:
        self._sources = sources
        self._records = records
        self._labels = labels
        self.copies = self.copies_among(*records)

    def copies_among(self, *roles: str) -> dict[str, np.ndarray]:
        """`copies` for some sources alone. What decides training must not depend on the test or OOD images."""
        beyond = 1 + self._labels["train"].max()  # Each OOD set counts as one more class.
        records = [self._records[role] for role in roles]
        classes = np.concatenate(
            [self._labels.get(role, np.full(len(self._records[role]), beyond + at)) for at, role in enumerate(roles)]
        )
        patterns = np.concatenate([each["pattern"] for each in records])
        digests = np.concatenate([each["digest"] for each in records])
        groups = duplicate_groups(patterns, digests, np.unique(classes, return_inverse=True)[1])
        names = [_source_name(item) for role in roles for item in self._sources[role].items]
        if any(names):
            sources = [f"{classes[at]}/{name}" if name else str(at) for at, name in enumerate(names)]
            groups = joined(groups, np.array(sources))
        return dict(zip(roles, np.split(groups, np.cumsum(list(map(len, records)))[:-1]), strict=True))

    def training_groups(self, group_by: str | None, find_scenes: bool) -> np.ndarray:
        """For the training source: near-duplicates, the user's groups, and photos of one scene."""
        labels = self._labels["train"]
        groups = self.copies_among("train")["train"]
        if group_by:  # The user knows better than a guess from colours.
            return joined(groups, named_groups(self._sources["train"], group_by))
        if not find_scenes:
            return joined(groups)
        scenes = joined(groups, scene_groups(self._records["train"]["palette"], labels))
        counts = np.bincount(np.unique(np.stack([labels, scenes]), axis=1)[0])
        return joined(np.where(counts[labels] < _FEWEST_GROUPS, groups.max() + len(groups) + groups, scenes), groups)

    def report(self, group_by: str | None, classes: Sequence[str]) -> None:
        """Name the copies between any two of the sources, and whatever else would flatter the figures."""
        for first, second in combinations(self.copies, 2):
            if first.startswith("ood/"):
                continue
            shared = np.isin(self.copies[second], self.copies[first])
            if not shared.any():
                continue
            identical = self.identical(second, first)
            at = int((identical if identical.any() else shared).argmax())
            twins = self._records[first]["digest"] == self._records[second]["digest"][at]
            twin = int((twins if twins.any() else self.copies[first] == self.copies[second][at]).argmax())
            outcome = "They stay, and may distort the figures."
            if (first, second) == ("train", "validation"):
                outcome = "They are not validated on."
            elif second == "test" and identical.any():
                outcome = "The identical ones are not tested on."
            example = f"{self._sources[second].name(at)} and {self._sources[first].name(twin)}"
            message = "%d %s images are copies or near-copies of %s images, %d of them identical, such as %s. %s"
            log.warning(message, shared.sum(), second, first, identical.sum(), example, outcome)
        self._report_contradictions()
        if group_by:
            self._report_shared_groups(group_by)
        elif chained := chained_classes(self._records["train"]["pattern"], self._labels["train"]):
            log.warning(
                "Warning: each of these classes is one chain of near-duplicates, like the frames of one video: %s. "
                "Their held-out images are no test, so the accuracy and the share accepted will be far lower on new "
                "images. Add other scenes, and name them with data.group_by.",
                ", ".join(classes[label] for label in chained),
            )

    def _report_contradictions(self) -> None:
        places = [(role, at) for role, labels in self._labels.items() for at in range(len(labels))]
        digests = np.concatenate([self._records[role]["digest"] for role in self._labels])
        labels = np.concatenate(list(self._labels.values()))
        _, first, inverse = np.unique(digests, return_index=True, return_inverse=True)
        rows = np.flatnonzero(labels != labels[first[inverse]])
        if len(rows):
            pair = (places[row] for row in (first[inverse[rows[0]]], rows[0]))
            log.warning(
                "Warning: %d images are identical to one with another label, such as %s. Keep one label for each.",
                len(rows),
                " and ".join(self._sources[role].name(at) for role, at in pair),
            )

    def _report_shared_groups(self, group_by: str) -> None:
        train = self._sources["train"]
        for role in ("validation", "test"):
            source = self._sources.get(role)
            if source and (source.groups or not train.groups):
                both = np.intersect1d(named_groups(train, group_by), named_groups(source, group_by))
                if len(both):
                    message = "%d groups, such as '%s', are in both train and %s. That flatters the figures."
                    log.warning(message, len(both), both[0], role)

    def identical(self, role: str, other: str) -> np.ndarray:
        return np.isin(self._records[role]["digest"], self._records[other]["digest"])


def named_groups(source: Source, group_by: str) -> np.ndarray:
    """From a table's column of that name, or else from what the regular expression finds in each path."""
    if source.groups:
        return np.array(source.groups)
    try:
        pattern = re.compile(group_by)
    except re.error as error:
        raise OodloError(f"data.group_by={group_by} is neither a column nor a regular expression: {error}.") from error
    base = source.title if os.path.isdir(source.title) else os.path.dirname(source.title)  # noqa: PTH112, PTH120
    names: list[str] = []
    for path in source.paths:
        match = pattern.search(path.removeprefix(f"{base}/"))
        if not match:
            raise OodloError(
                f"data.group_by={group_by} is no column, and matches nothing in {source.name(len(names))}. "
                "Give a regular expression that finds every path's group, as in \"data.group_by='patient[0-9]+'\"."
            )
        names.append(match[1] if pattern.groups else match[0])
    return np.array(names)


def _source_name(item: object) -> str:
    match = ".rf." in str(item) and _ROBOFLOW.fullmatch(os.path.basename(str(item)))  # noqa: PTH119
    return match[1] if match else ""
