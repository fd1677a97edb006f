"""Which of a user's images belong together, and which of the user's own splits share some."""

import logging
import os
import re
from collections.abc import Mapping, Sequence

import numpy as np

from oodlo.data.files.near_duplicates import STILL_DISTANCE, chained_classes, duplicate_groups, joined, scene_groups
from oodlo.data.files.sources import Source
from oodlo.errors import OodloError

log = logging.getLogger(__name__)

_FEWEST_GROUPS = 3  # One each to train, validate and test on.
_SAME_COLOURS = 64  # Of a palette's length, which is 255. Compression moves it by less.
_ROBOFLOW = re.compile(r"(.*)\.rf\.[0-9a-f]{16,}\.\w+")  # Its augmented versions of one source.


class DuplicateGroups:
    """`copies` has a number for each image of each source, which its copies share across all of them.

    `is_loose` is the quirk `loose_splits`.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        records: Mapping[str, np.ndarray],
        labels: Mapping[str, np.ndarray],
        is_loose: bool = False,
    ) -> None:
        self._is_loose = is_loose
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
        groups = duplicate_groups(patterns, digests, np.unique(classes, return_inverse=True)[1], not self._is_loose)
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

    def leaks(self, role: str, group_by: str | None, has_defects: bool) -> np.ndarray:
        """Which images of a validation, test or OOD source would distort its figures. It says how many."""
        if role == "validation":
            copies = self.copies_among("train", role)
            others = ["train"]
        else:
            copies = self.copies
            others = [each for each in self._labels if each != role and not each.startswith("ood/")]
        if role == "test" and "validation" in others and self.identical(role, "validation").all():
            others.remove("validation")  # The user has one set for both.
        leaked = np.zeros(len(self._sources[role]), bool)
        for other in others:
            shared = np.isin(copies[role], copies[other])
            if role != "validation":  # A defective part may differ from a good one by less than a thumbnail shows.
                shared = self.identical(role, other) | (shared & self._confirmed(role, other) & (not has_defects))
            if shared.any():
                at = int(shared.argmax())
                twin = int((copies[other] == copies[role][at]).argmax())
                example = f"{self._sources[role].name(at)} and {self._sources[other].name(twin)}"
                message = "%d %s images are copies or near-copies of %s images, such as %s. They are left out."
                log.warning(message, shared.sum(), role, other, example)
            leaked |= shared
        if group_by and role in self._labels and not (self._is_loose and role == "validation"):
            leaked |= self._in_trained_groups(role, group_by)
        return leaked

    def _confirmed(self, role: str, other: str) -> np.ndarray:
        """Whether each image has the class of its copy in the `other` source, or without a class its colours.

        Patterns alone would take a left arrow for a copy of a right one, and a hard image would go untested.
        """
        if role in self._labels:
            pairs = set(zip(self.copies[other], self._labels[other], strict=True))
            return np.array([pair in pairs for pair in zip(self.copies[role], self._labels[role], strict=True)])
        twins = dict(zip(self.copies[other], range(len(self.copies[other])), strict=True))
        theirs = self._records[other][[twins.get(number, 0) for number in self.copies[role]]]
        ours = self._records[role]
        colours = np.linalg.norm(ours["palette"].astype(np.float32) - theirs["palette"], axis=1)
        patterns = np.linalg.norm(ours["pattern"].astype(np.float32) - theirs["pattern"], axis=1)
        return (colours < _SAME_COLOURS) & (patterns < STILL_DISTANCE)

    def report(self, group_by: str | None, classes: Sequence[str]) -> None:
        """What flatters the figures, and only the user can mend."""
        self._report_contradictions()
        chained = [] if group_by else chained_classes(self._records["train"]["pattern"], self._labels["train"])
        if chained:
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

    def _in_trained_groups(self, role: str, group_by: str) -> np.ndarray:
        train = self._sources["train"]
        source = self._sources[role]
        if train.groups and not source.groups:
            return np.zeros(len(source), bool)
        groups = named_groups(source, group_by)
        shared = np.isin(groups, named_groups(train, group_by))
        if shared.any():
            message = "%d %s images are of groups that train has too, such as '%s'. They are left out."
            log.warning(message, shared.sum(), role, groups[shared][0])
        return shared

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
