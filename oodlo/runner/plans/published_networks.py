"""The published classifiers of our own architectures, which `checkpoint.path=default` and `odin` stand for."""

from pathlib import Path
from typing import NamedTuple

from oodlo.data.datasets.download import Published, fetch
from oodlo.data.root import DataRoot
from oodlo.errors import OodloError
from oodlo.runner.config.settings import Settings
from oodlo.system.files import file_digest

_DENSENET = {"_target_": "oodlo.networks.DenseNetBC", "depth": 100, "growth": 12}
_DICE = "https://github.com/deeplearning-wisc/dice/raw/ca6c275c5e1948858a911ea40924d6d5c412aac2"
ODIN_SHA256 = "f36186bcc441433ffb83e412c16db30ebc19c67eb48be4cde97c1ca9bc2ca115"


class PublishedNetwork(NamedTuple):
    name: str
    source: Published
    mean: list[float]
    deviation: list[float]


def _dice(folder: str, file: str, md5: str) -> PublishedNetwork:
    """A DenseNet-BC of Sun and Li (ECCV 2022), under the MIT licence."""
    in_repository = f"checkpoints/{folder}/densenet/checkpoint_100.pth.tar"
    source = Published(f"{_DICE}/{in_repository}", md5, f"checkpoints/{file}.pth.tar", other_places=(in_repository,))
    return PublishedNetwork("published", source, [0.4914, 0.4822, 0.4465], [0.2023, 0.1994, 0.2010])


# The network of Liang, Li and Srikant (2018), as the state dict that Lee et al. (2018) made of it.
_ODIN = PublishedNetwork(
    "ODIN",
    Published(
        "https://www.dropbox.com/s/pnbvr16gnpyr1zg/densenet_cifar10.pth?dl=1",
        "2524d9f63c886ab2978a3a03c85aad7e",
        "checkpoints/odin_densenet_cifar10.pth",
        other_places=("densenet_cifar10.pth", "checkpoints/densenet_cifar10.pth"),
    ),
    [125.3 / 255, 123.0 / 255, 113.9 / 255],
    [63.0 / 255, 62.1 / 255, 66.7 / 255],
)
# By checkpoint.path, and the data.
DENSENETS = {
    ("default", "oodlo.data.cifar10"): _dice("CIFAR-10", "densenet_cifar10", "a3385573bea3fabe06b9e89acdab52d4"),
    ("default", "oodlo.data.cifar100"): _dice("CIFAR-100", "densenet_cifar100", "06caa57ddf9d1dd7b3957dd769f4c06a"),
    ("odin", "oodlo.data.cifar10"): _ODIN,
}


def is_papers_densenet(model: dict[str, object]) -> bool:
    return {key: value for key, value in model.items() if key != "name"} == _DENSENET


def with_published_network(settings: Settings, root: DataRoot) -> Settings:
    """The settings, with its file and its normalisation. A backbone's library has a classifier of its own."""
    checkpoint = settings.checkpoint
    if not (checkpoint.path and checkpoint.is_published):
        return settings
    choice = str(checkpoint.path[0])
    if choice == "default" and settings.model.options.get("weights"):
        return settings
    network = DENSENETS.get((choice, settings.data.target))
    if not (network and is_papers_densenet(settings.model.plain())):
        if choice == "odin":
            raise OodloError("checkpoint.path=odin needs model=densenet_bc and data=cifar10. For a file, write ./odin.")
        raise OodloError(
            "checkpoint.path=default needs published weights. Choose model=timm, torchvision or transformers, "
            "or model=densenet_bc with data=cifar10 or cifar100."
        )
    changes = {
        "path": [_checked_file(network.source, root)],
        "mean": checkpoint.mean or network.mean,
        "deviation": checkpoint.deviation or network.deviation,
        "name": checkpoint.name or network.name,
    }
    return settings.model_copy(update={"checkpoint": checkpoint.model_copy(update=changes)})


def _checked_file(source: Published, root: DataRoot) -> Path:
    path = fetch(source, root) / source.file
    if file_digest(path, "md5") != source.md5:
        raise OodloError(
            f"{path} is not the published file (MD5 {source.md5}). Move it away to have that fetched, "
            "or evaluate it as it is by naming it as checkpoint.path."
        )
    return path
