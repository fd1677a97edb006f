"""Real tasks, made by treating some classes of a data set as unseen."""

from dataclasses import replace

import numpy as np

from oodlo import Dataset, ImageSet
from oodlo.data import cifar100, folder
from oodlo.data.root import DataRoot


def with_unseen_classes(root: DataRoot, source: str, known: int, unseen: int, draw: int) -> Dataset:
    """`source` is `cifar100` or a folder under paths.data. Each unseen class's test images are an OOD set."""
    whole = cifar100(root) if source == "cifar100" else folder(root, str(root.path / source))
    pool = np.random.RandomState(0).permutation(len(whole.classes))[: known + unseen]  # Draws share their features.
    order = np.random.RandomState(draw).permutation(pool)
    kept = np.sort(order[:known])

    def seen(images: ImageSet) -> ImageSet:
        part = images.subset(np.flatnonzero(np.isin(images.targets, kept)))
        return part.labelled(np.searchsorted(kept, part.targets))

    return replace(
        whole,
        train=seen(whole.train),
        test=seen(whole.test),
        classes=[whole.classes[label] for label in kept],
        groups=None,
        scenes=None if whole.scenes is None else whole.scenes[np.isin(whole.train.targets, kept)],
        ood={
            whole.classes[label]: whole.test.subset(np.flatnonzero(whole.test.targets == label))
            for label in order[known:]
        },
    )
