"""Image sets, their readers, and augmentation. Configs name the loaders below by these paths."""

from oodlo.data.datasets.cifar import cifar10, cifar100
from oodlo.data.datasets.digits import digits
from oodlo.data.datasets.openood import openood, openood_list
from oodlo.data.files.folder import folder

__all__ = ["cifar10", "cifar100", "digits", "folder", "openood", "openood_list"]
