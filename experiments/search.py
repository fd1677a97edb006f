"""A task on which to choose settings without meeting any test image or test OOD set."""

import sys
from math import log
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter
from torch import Tensor

from oodlo import Dataset, ImageSet
from oodlo.data import cifar10, cifar100
from oodlo.data.root import DataRoot
from oodlo.data.splits import stratified_split
from oodlo.method.scores import entropy, softmax_score


def cifar10_training_images(root: DataRoot, unseen: list[str]) -> Dataset:
    """CIFAR-10's training set alone. Half of it is trained on, less the `unseen` classes, which are near-OOD."""
    return _with_unseen(cifar10(root), unseen, judged=0.5)


def cifar100_training_images(root: DataRoot) -> Dataset:
    """The same with CIFAR-100, of which every fifth class is unseen. Four fifths of the rest is trained on."""
    whole = cifar100(root)
    return _with_unseen(whole, list(whole.classes[::5]), judged=0.2)


def _with_unseen(whole: Dataset, unseen: list[str], judged: float) -> Dataset:
    images, labels = whole.train.images, whole.train.targets
    classes = [name for name in whole.classes if name not in unseen]
    numbers = np.array([classes.index(name) if name in classes else -1 for name in whole.classes])[labels]
    training, judging = stratified_split(labels, judged, seed=0)

    def seen(rows: np.ndarray) -> ImageSet:
        rows = rows[numbers[rows] >= 0]
        return ImageSet(images[rows], numbers[rows])

    near = ImageSet(images[judging[numbers[judging] < 0]])
    test = seen(judging)
    far = ImageSet(_distorted(test.at_most(300).images))
    return Dataset(seen(training), test, classes, ood={"unseen_classes": near, "distorted": far})


def _distorted(images: np.ndarray) -> np.ndarray:
    """Far-OOD made of ID images: each one blurred, dulled, as one flat colour, and as a repeated patch."""
    means = images.mean(axis=(1, 2), keepdims=True)
    blurred = gaussian_filter(images.astype(float), (0, 2, 2, 0))
    tiled = np.tile(images[:, 12:20, 12:20], (1, 4, 4, 1))
    kinds = [blurred, means + 0.4 * (blurred - means), np.broadcast_to(means, images.shape), tiled]
    return np.concatenate(kinds).round().astype(np.uint8)


def balanced_score(logits: Tensor, classes: int) -> Tensor:
    """The paper's two terms on one scale: at a high T, the largest centred logit plus the logits' deviation."""
    return classes * softmax_score(logits, classes) - 1 + (2 * (log(classes) - entropy(logits))).clamp_min(0).sqrt()


def write_mixtures(data: Path, out: Path, count: int = 10_000) -> None:
    """Outliers for the search: each is the mean of two training images of different classes."""
    train = cifar10_training_images(DataRoot(data, out.parent), ["deer", "ship"]).train
    first, second = np.random.default_rng(0).integers(len(train), size=(2, count))
    differ = train.targets[first] != train.targets[second]
    np.savez(out, images=train.images[first[differ]] // 2 + train.images[second[differ]] // 2)


if __name__ == "__main__":
    write_mixtures(Path(sys.argv[1]), Path(sys.argv[2]))
