"""The versions that every record and bundle notes."""

import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

from oodlo import __version__


def versions() -> dict[str, str]:
    found = {"oodlo": __version__, "python": platform.python_version()}
    for name in ("torch", "pytorch-lightning", "numpy", "pillow", "torchvision", "pytorch-ood", "timm", "transformers"):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
