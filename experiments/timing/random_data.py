"""Random images of CIFAR's shape, so that the benchmarks need no download."""

import numpy as np

from oodlo import Dataset, ImageSet
from oodlo.data.root import DataRoot

RANDOM_DATA = ["data=cifar10", "data._target_=experiments.timing.random_data.random_cifar", "ood.validation=null"]


def random_images(count: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).integers(0, 256, (count, 32, 32, 3), dtype=np.uint8)


def random_cifar(root: DataRoot, test_images: int = 100) -> Dataset:
    parts = (ImageSet(random_images(count, count), np.arange(count) % 10) for count in (50_000, test_images))
    return Dataset(next(parts), next(parts), list("abcdefghij"))
