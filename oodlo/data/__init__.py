"""Image sets, their readers, and augmentation. Configs name the loaders below by these paths."""

from oodlo.data.benchmarks import openood
from oodlo.data.cifar import cifar10, cifar100
from oodlo.data.demo import digits
from oodlo.data.own import folder

__all__ = ["cifar10", "cifar100", "digits", "folder", "openood"]
