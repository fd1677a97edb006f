"""Hold images out, class by class, and keep related images in one split."""

import numpy as np

_FEW_CLASSES = 10


def stratified_split(labels: np.ndarray, fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices that stay and those held out: `fraction` of each class, at least one image and never all."""
    random = np.random.RandomState(seed)
    held_out = np.zeros(len(labels), dtype=bool)
    for label in np.unique(labels):
        members = random.permutation(np.flatnonzero(labels == label))
        held_out[members[: min(max(1, round(fraction * len(members))), len(members) - 1)]] = True
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)


def grouped_split(
    labels: np.ndarray, groups: np.ndarray | None, fraction: float, seed: int, must_stay: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """`stratified_split` by whole groups, which may span classes. Every class keeps `must_stay` images if it has them.

    A class whose groups are too large for its share passes that share on to the next classes. Taking only its small
    groups would make the held-out images unusual ones.
    """
    if groups is None or len(np.unique(groups)) == len(groups):
        return stratified_split(labels, fraction, seed)
    random = np.random.RandomState(seed)
    groups = np.unique(groups, return_inverse=True)[1]
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    owners = labels[[rows[0] for rows in members]]
    staying = np.bincount(labels)
    held_out = np.zeros(len(labels), dtype=bool)
    owed = 0.0
    classes = random.permutation(np.unique(owners))
    for label in classes:
        own = random.permutation(np.flatnonzero(owners == label))
        owed += fraction * sum(len(members[group]) for group in own)
        # With few classes, a member might otherwise have none of its own to be validated on.
        needs_one = len(classes) <= _FEW_CLASSES
        for rows in (members[group] for group in own):
            if owed < len(rows) * random.random_sample() and not needs_one:
                break
            touched, counts = np.unique(labels[rows], return_counts=True)
            if (staying[touched] - counts >= must_stay).all():
                held_out[rows] = True
                owed = owed - len(rows)
                needs_one = False
                staying[touched] -= counts
    return np.flatnonzero(~held_out), np.flatnonzero(held_out)


def effective_count(groups: np.ndarray) -> float:
    """How many independent images some images are worth, if those of one group are alike (Kish)."""
    sizes = np.unique(groups, return_counts=True)[1]
    return float(sizes.sum() ** 2 / (sizes**2).sum())
