"""Image sets, their readers, and augmentation. Configs name the loaders below by these paths."""

from typing import TYPE_CHECKING

from oodlo.system.lazy import lazy_names

if TYPE_CHECKING:
    from oodlo.data.datasets.cifar import cifar10, cifar100
    from oodlo.data.datasets.digits import digits
    from oodlo.data.datasets.openood import openood, openood_list
    from oodlo.data.datasets.small_sets import fashion_mnist, mnist, svhn, tiny_imagenet
    from oodlo.data.files.folder import folder

__all__ = [
    "cifar10",
    "cifar100",
    "digits",
    "fashion_mnist",
    "folder",
    "mnist",
    "openood",
    "openood_list",
    "svhn",
    "tiny_imagenet",
]

_HOMES = {
    "cifar10": "datasets.cifar",
    "cifar100": "datasets.cifar",
    "digits": "datasets.digits",
    **dict.fromkeys(("fashion_mnist", "mnist", "svhn", "tiny_imagenet"), "datasets.small_sets"),
    "folder": "files.folder",
    "openood": "datasets.openood",
    "openood_list": "datasets.openood",
}
__getattr__ = lazy_names(__name__, _HOMES)
