"""Real tasks, made by treating some classes of a data set as unseen."""

import gzip
from dataclasses import replace

import numpy as np

from oodlo import Dataset, ImageSet
from oodlo.data import cifar10, cifar100, folder
from oodlo.data.root import DataRoot
from oodlo.data.splits import grouped_split


def with_unseen_classes(
    root: DataRoot, source: str, known: int, unseen: int, draw: int, training_only: bool = False
) -> Dataset:
    """`source` is `cifar10`, `cifar100`, `mnist` or a folder under paths.data. Each unseen class is an OOD set.

    With `training_only`, a quarter of the training images stands in for the test images. Settings are chosen on that.
    """
    published = {"cifar10": cifar10, "cifar100": cifar100, "mnist": _mnist}
    whole = published[source](root) if source in published else folder(root, str(root.path / source))
    if training_only:
        whole = _split_again(whole, 0.25)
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
            f"class_{label}": whole.test.subset(np.flatnonzero(whole.test.targets == label))
            for label in order[known:]
            if label in whole.test.targets
        },
    )


def task(source: str, known: int, unseen: int, draw: int = 0) -> list[str]:
    """The overrides for one. They need experiments/conf as --config-dir."""
    return ["data=task", f"data.source={source}", f"data.known={known}", f"data.unseen={unseen}", f"data.draw={draw}"]


def _split_again(whole: Dataset, test_fraction: float) -> Dataset:
    staying, tested = grouped_split(whole.train.targets, whole.scenes, test_fraction, seed=0, must_stay=2)
    scenes = None if whole.scenes is None else whole.scenes[staying]
    return replace(whole, train=whole.train.subset(staying), test=whole.train.subset(tested), scenes=scenes)


def _mnist(root: DataRoot) -> Dataset:
    """2,000 of the publisher's test digits to train on, which is about as many as in the other tasks, and the rest."""
    images, labels = (
        np.frombuffer(gzip.decompress((root.path / f"MNIST/raw/t10k-{name}-ubyte.gz").read_bytes())[header:], np.uint8)
        for name, header in (("images-idx3", 16), ("labels-idx1", 8))
    )
    digits = ImageSet(images.reshape(-1, 28, 28, 1), labels)
    return _split_again(Dataset(digits, digits, list("0123456789")), 0.8)
