"""Section 3.2: split the classes into K parts. Member i treats part i as out-of-distribution.

`RandomState` is used because NumPy promises never to change its stream, so a seed names the same
partition for good.
"""

import operator
from collections import Counter
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from oodlo.errors import OodloError

Parts = tuple[tuple[int, ...], ...]


def partition(class_count: int, k: int = 5, seed: int = 0) -> Parts:
    """Split the classes 0 to `class_count` − 1 at random into `k` parts. Member i leaves part i out.

    The parts' sizes differ by at most one. `oodlo run` makes the same parts from `split.k` and `split.seed`.

    Args:
        class_count: at least three.
        k: the number of members.
        seed: names the partition for good.

    Returns:
        `k` sorted tuples of class numbers.

    Examples:
        >>> import oodlo
        >>> oodlo.partition(6, k=3)
        ((2, 5), (1, 3), (0, 4))
    """
    for name, value in {"class_count": class_count, "k": k, "seed": seed}.items():
        if not isinstance(value, Integral) or not 0 <= int(value) < 2**32:
            raise OodloError(f"partition takes a whole number of 0 or more as {name}, not {value!r}.")
    if class_count < 3:
        raise OodloError(
            f"The method needs at least three classes, not {class_count}: each member keeps two and leaves one out."
        )
    _check_k(class_count, k, "k")
    return random_partition(class_count, k, seed)


def random_partition(class_count: int, k: int, seed: int) -> Parts:
    """A seeded permutation of the classes, cut into `k` parts whose sizes differ by at most one."""
    _check_k(class_count, k)
    order = np.random.RandomState(seed).permutation(class_count)
    return explicit_partition([part.tolist() for part in np.array_split(order, k)], class_count)


def dealt_partition(groups: Sequence[Sequence[int]], class_count: int, k: int, seed: int) -> Parts:
    """The paper's "manual" split: each group of similar classes is dealt out across the parts."""
    _check_k(class_count, k)
    _check_cover(groups, class_count, "split.groups")
    random = np.random.RandomState(seed)
    deck = [int(label) for group in groups for label in random.permutation(sorted(group))]
    return explicit_partition([deck[part::k] for part in range(k)], class_count)


def explicit_partition(parts: Sequence[Sequence[int]], class_count: int) -> Parts:
    """The given parts, sorted, once it is clear that they make a usable partition."""
    _check_cover(parts, class_count, "split.parts")
    for index, part in enumerate(parts):
        if not part:
            raise OodloError(f"Part {index} of split.parts is empty. Give every part a class.")
        if class_count - len(part) < 2:
            raise OodloError(
                f"Member {index} would leave out {len(part)} of {class_count} classes, but each member "
                "must keep at least two. Use more parts (split.k), or data with more classes."
            )
    return tuple(tuple(sorted(part)) for part in parts)


def kept_classes(left_out: Sequence[int], class_count: int) -> tuple[int, ...]:
    """The class of each of a member's logits, in order."""
    return tuple(sorted(set(range(class_count)) - set(left_out)))


def _check_k(class_count: int, k: int, key: str = "split.k") -> None:
    if class_count < 3:
        raise OodloError(
            f"The data has {class_count} classes, and the method needs at least three: each member keeps "
            "two and leaves one out. With two classes, leave split.k out, and the networks are plain ones."
        )
    fewest = 3 if class_count == 3 else 2
    if not fewest <= k <= class_count:
        raise OodloError(
            f"{key}={k} does not fit data with {class_count} classes: each member leaves out classes "
            f"of its own. Choose {key} between {fewest} and {class_count}."
        )


def _check_cover(lists: Sequence[Sequence[int]], class_count: int, key: str) -> None:
    counts = Counter(label for labels in lists for label in labels)
    faults = {
        "do not exist": sorted(label for label in counts if not 0 <= label < class_count),
        "appear more than once": sorted(label for label, count in counts.items() if count > 1),
        "are missing": [label for label in range(class_count) if label not in counts],
    }
    for fault, labels in faults.items():
        if labels:
            raise OodloError(
                f"In {key}, classes {labels} {fault}. List each of the classes 0 to {class_count - 1} once."
            )


def as_classes(values: Any, name: str) -> tuple[int, ...]:
    """Distinct class numbers that a caller has given as any sequence, array or tensor."""
    try:
        classes = tuple(operator.index(value) for value in values)
    except TypeError:
        raise OodloError(f"{name} must be a sequence of class numbers, such as (3, 7), not {values!r}.") from None
    if len(set(classes)) < len(classes) or min(classes, default=0) < 0:
        raise OodloError(f"{name} must have each class once, and count from 0, which {list(classes)} does not.")
    return classes
