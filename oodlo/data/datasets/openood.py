"""OpenOOD's CIFAR benchmarks, from its image lists."""

from dataclasses import replace

from oodlo.compat.folders import read_as_released
from oodlo.data.datasets.download import MissingDataError
from oodlo.data.images import Dataset, Preparation
from oodlo.data.root import DataRoot


def openood(root: DataRoot, benchmark: str) -> Dataset:
    """The ID images of `cifar10` or `cifar100`. conf/ood/ names the lists of the OOD sets."""
    train, test = (
        root.path / "benchmark_imglist" / benchmark / f"{part}_{benchmark}.txt" for part in ("train", "test")
    )
    if missing := [str(path) for path in (train, test) if not path.is_file()]:
        raise MissingDataError(
            f"OpenOOD's image lists are missing: {', '.join(missing)}. oodlo cannot download them. Run the download "
            f"script of github.com/Jingkang50/OpenOOD, and put its benchmark_imglist/ and images_classic/ in "
            f"{root.path}. To go on without them, leave the openood experiment out."
        )
    # With its copies of training images, or the test set would not be OpenOOD's.
    dataset = read_as_released(root, train, test, (32, 32), 3, keep_copies=True)
    return replace(dataset, preparation=Preparation(dataset.train.shape, as_openood=True))
