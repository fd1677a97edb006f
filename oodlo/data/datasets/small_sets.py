"""MNIST, Fashion-MNIST, SVHN and Tiny ImageNet, from the files that their authors published."""

import gzip
import struct
import zlib
from pathlib import Path

import numpy as np

from oodlo.data.datasets.download import Published, fetch, fetch_all
from oodlo.data.files.folder import folder
from oodlo.data.images import Dataset, ImageSet
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError

_DIGITS = [str(digit) for digit in range(10)]
_CLOTHES = ["T-shirt/top", "Trouser", "Pullover", "Dress", "Coat", "Sandal", "Shirt", "Sneaker", "Bag", "Ankle boot"]
_IDX_FILES = [f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]


def _idx_files(address: str, home: str, *checksums: str) -> list[Published]:
    files = zip(_IDX_FILES, checksums, strict=True)
    return [
        Published(f"{address}/{name}", md5, f"{home}/raw/{name}", is_known_by_name=home == "MNIST")
        for name, md5 in files
    ]


MNIST = _idx_files(
    "https://ossci-datasets.s3.amazonaws.com/mnist",
    "MNIST",
    "f68b3c2dcbeaaa9fbdd348bbdeb94873",
    "d53e105ee54ea40749a09fcbcd1e9432",
    "9fb629c4189551a2d022fa330f9573f3",
    "ec29112dd5afa0611ce80d1b7f02629c",
)
FASHION_MNIST = _idx_files(
    "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com",
    "FashionMNIST",
    "8d4fb7e6c68d591d4c3dfef9ec88bf0d",
    "25c81989df183df01b3e8a0aad5dffbe",
    "bef4ecab320f06d8554ea6380940ec79",
    "bb300cfdad3c16e7a12a480ee83cd310",
)
SVHN = [
    Published(f"http://ufldl.stanford.edu/housenumbers/{name}", md5, name)
    for name, md5 in (
        ("train_32x32.mat", "e26dedcc434d2e4c54c9b2d4a06d8373"),
        ("test_32x32.mat", "eb5a983be6a315427106f1b164d9cef3"),
    )
]
TINY_IMAGENET = Published(
    "http://cs231n.stanford.edu/tiny-imagenet-200.zip",
    "90528d7ca1a48142e341f4ef8d21d0de",
    "tiny-imagenet-200.zip",
    ("tiny-imagenet-200/train", "tiny-imagenet-200/val"),
)


def mnist(root: DataRoot) -> Dataset:
    """MNIST (LeCun, Cortes and Burges).

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    return _idx_dataset(MNIST, _DIGITS, root)


def fashion_mnist(root: DataRoot) -> Dataset:
    """Fashion-MNIST (Xiao, Rasul and Vollgraf).

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    return _idx_dataset(FASHION_MNIST, _CLOTHES, root)


def svhn(root: DataRoot) -> Dataset:
    """The cropped digits of SVHN (Netzer et al.), without its extra images.

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    fetch_all(SVHN, root)
    return Dataset(_svhn_part(SVHN[0], root), _svhn_part(SVHN[1], root), _DIGITS)


def tiny_imagenet(root: DataRoot) -> Dataset:
    """Tiny ImageNet (Stanford's CS231n). Its labelled validation images are the test set, as is usual.

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    home = fetch(TINY_IMAGENET, root) / "tiny-imagenet-200"
    return folder(root, str(home), image_size=64, find_scenes=False, as_published=True)


def mnist_test(root: DataRoot) -> ImageSet:
    """MNIST's test images, without labels.

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    return ImageSet(_idx_array(MNIST[2], root, 3)[..., None])


def svhn_test(root: DataRoot) -> ImageSet:
    """SVHN's test images.

    Args:
        root: the config's `paths`, `download` and `files`.
    """
    return _svhn_part(SVHN[1], root)


def _idx_dataset(sources: list[Published], classes: list[str], root: DataRoot) -> Dataset:
    fetch_all([each for each in sources if not _unpacked(each, root).is_file()], root)
    train, test = (
        ImageSet(_idx_array(images, root, 3)[..., None], _idx_array(labels, root, 1))
        for images, labels in (sources[:2], sources[2:])
    )
    return Dataset(train, test, classes)


def _unpacked(source: Published, root: DataRoot) -> Path:
    """Where torchvision leaves it."""
    return (root.path / source.file).with_suffix("")


def _idx_array(source: Published, root: DataRoot, axes: int) -> np.ndarray:
    path = _unpacked(source, root)
    if not path.is_file():
        path = fetch(source, root) / source.file
    try:
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        magic, *shape = struct.unpack_from(f">{1 + axes}I", content)
        if magic != 0x800 + axes:
            raise ValueError(f"it is not an IDX file of {'images' if axes == 3 else 'labels'}")
        return np.frombuffer(content, np.uint8, offset=4 + 4 * axes).reshape(shape)
    except (gzip.BadGzipFile, EOFError, zlib.error, struct.error, ValueError) as error:
        raise _damaged(path, source, error) from error


def _svhn_part(source: Published, root: DataRoot) -> ImageSet:
    from scipy.io import loadmat

    path = fetch(source, root) / source.file
    try:
        arrays = loadmat(path)
        labels = arrays["y"].ravel().astype(np.int64) % 10  # It writes the digit 0 as 10.
        return ImageSet(np.ascontiguousarray(arrays["X"].transpose(3, 0, 1, 2)), labels)
    except Exception as error:  # SciPy raises whatever its parser ran into.
        raise _damaged(path, source, error) from error


def _damaged(path: Path, source: Published, error: Exception) -> OodloError:
    return OodloError(f"{path} cannot be read: {error}. Replace it with {source.url}.")
